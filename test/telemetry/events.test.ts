/** Holds the table of events in the docs against the type of the events, the metrics and the logs. */
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Layer, References, Result } from "effect"
import { Pipeline, Retry, type Telemetry } from "effect-resilience"
import { outsideCall } from "../../src/kernel/call/call.ts"
import { type Fields, tell } from "../../src/kernel/call/report.ts"
import { root } from "../support/process.ts"
import { captureLogs } from "../support/tools.ts"
import { metrics, samples, secret } from "./support.ts"

type Tag = Telemetry.Event["_tag"]

const second = Duration.seconds(1)
const cause = new Error(secret)
const outcome = Result.succeed(secret)
const completed = { duration: second, exit: Effect.runSyncExit(Effect.void) }

/** The compiler sees to it that every event is here, with every field. */
const examples: { readonly [T in Tag]: Omit<Telemetry.EventOf<T>, "_tag" | "source" | "execution"> } = {
  PipelineCompleted: completed,
  AttemptCompleted: completed,
  Retry: { attempt: 0, outcome, delay: second },
  RetryExhausted: { attempt: 3, outcome, reason: "MaxRetries" },
  Timeout: { timeout: second },
  CircuitOpened: { from: "Closed", to: "Open", breakDuration: second, cause },
  CircuitHalfOpened: { from: "Open", to: "HalfOpen" },
  CircuitClosed: { from: "HalfOpen", to: "Closed" },
  CircuitRejected: { state: "Open" },
  Fallback: { outcome: Result.fail(cause), error: cause },
  RateLimited: { reason: "CostTooHigh", retryAfter: undefined },
  LimiterReset: {},
  BulkheadFull: { reason: "LimitReached" },
  LimitChanged: { from: 1, to: 2, reason: "Headroom" },
  Throttled: { probability: 0.5 },
  Failover: { from: "eu", to: "us" },
  TargetRested: { target: "eu", reason: "Outlier", duration: second },
  TargetRecovered: { target: "eu" },
  Hedge: { attempt: 1 },
  BudgetSpent: {},
  CacheHit: { key: secret, stale: false },
  CacheMiss: { key: secret },
  CacheFailed: { during: "get", cause },
  ChaosInjected: { injection: "fault" },
  QuotaLow: { remaining: 1, limit: 10, reset: second },
  StoreDown: { cause },
  StoreRecovered: {},
  ConfigReloaded: { pipelines: ["p"] },
  ConfigRejected: { message: "it is empty" },
  Custom: { name: "audit", fields: { secret } }
}

const tags = Object.keys(examples) as Array<Tag>

/** Reports the event through the seam that every strategy uses. */
const trigger = (_tag: Tag) => {
  if (_tag === "PipelineCompleted") return Effect.flatMap(Pipeline.make("p", []), (p) => p(Effect.succeed(secret)))
  if (_tag === "AttemptCompleted") return Effect.succeed(secret).pipe(Retry.make())
  const fields = { _tag, ...examples[_tag] } as Fields<Telemetry.Event>
  return outsideCall((call) => Effect.sync(() => tell(call, { strategy: "s" }, fields)))
}

const observed = (tag: Tag, levels: Telemetry.LogsOptions["levels"] = {}) =>
  Effect.gen(function* () {
    const { layer, lines } = captureLogs()
    const scraped = yield* Effect.andThen(trigger(tag), samples()).pipe(
      Effect.provide(Layer.provideMerge(metrics({ logs: { levels } }), layer)),
      Effect.provideService(References.MinimumLogLevel, "Trace")
    )
    expect(JSON.stringify([lines, scraped])).not.toContain(secret)
    const names = scraped.map((line) => line.replace(/(_bucket|_sum|_count)?\{.*/, ""))
    return { metrics: [...new Set(names)], logged: lines.map(({ level, message }) => [message, level]) }
  })

const page = readFileSync(join(root, "docs/telemetry.md"), "utf8")
const inTicks = (cell = "") => [...cell.matchAll(/`([^`]+)`/g)].map(([, name]) => name)

const rows = page
  .split(/^## /m)
  .find((section) => section.startsWith("Events\n"))!
  .split("\n")
  .filter((line) => line.startsWith("| `"))
  .map((line) => {
    const [, event, , fields, metric, level] = line.split("|")
    return { tag: inTicks(event)[0], fields: inTicks(fields), metrics: inTicks(metric), level: level?.trim() }
  })

describe("the table of events", () => {
  it("lists every event with its fields", () => {
    expect(rows.map(({ fields, tag }) => [tag, fields])).toEqual(tags.map((tag) => [tag, Object.keys(examples[tag])]))
  })

  it.effect.each(tags)("has the metric and the log level of %s", (tag) => {
    const row = rows.find((row) => row.tag === tag)
    return Effect.map(observed(tag), (seen) =>
      expect(seen).toEqual({ metrics: row?.metrics, logged: [[tag, row?.level]] })
    )
  })

  it("is on a page that names every gauge", () => {
    const gauges = readFileSync(join(root, "src/telemetry/internal/gauges.ts"), "utf8").match(/resilience_\w+/g)
    expect(inTicks(page.replace(/```[^]*?```/g, ""))).toEqual(expect.arrayContaining(gauges!))
  })
})

it.effect.each(tags)("the log level of %s can be changed, or silenced", (tag) =>
  Effect.gen(function* () {
    expect((yield* observed(tag, { [tag]: "Fatal" })).logged).toEqual([[tag, "Fatal"]])
    expect((yield* observed(tag, { [tag]: "None" })).logged).toEqual([])
  })
)
