import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { Pipeline, RateLimiter, Retry, Telemetry } from "effect-resilience"
import { captureEvents, captureLogs, pendingSleeps, tick, times } from "../support/tools.ts"
import { knownRun, secret } from "./support.ts"

const logging = (options: Telemetry.LogsOptions = {}) => {
  const { layer, lines } = captureLogs()
  const messages = () => lines.splice(0).map(({ message }) => message)
  return { lines, messages, layer: Layer.provideMerge(Telemetry.layer({ metrics: false, logs: options }), layer) }
}

const flood = (count: number, name = "rateLimiter") =>
  Effect.flatMap(RateLimiter.make({ name, limit: 1, window: "1 hour" }), (limiter) =>
    times(count + 1, Effect.exit(limiter(Effect.void)))
  )

describe("logs", () => {
  it.effect("tell what went wrong in a known run, and nothing of what the calls carry", () =>
    Effect.gen(function* () {
      const { layer, lines } = logging()
      yield* Effect.provide(Effect.annotateLogs(knownRun, "request", 7), layer)
      const where = { request: 7, pipeline: "shop", operation: "buy" }
      expect(lines.map(({ annotations, level, message }) => [level, message, annotations])).toEqual([
        ["Info", "Retry", { ...where, strategy: "retry", attempt: 0, error: "Boom", delayMs: 250 }],
        ["Warn", "Timeout", { ...where, strategy: "timeout", timeoutMs: 1000 }],
        ["Info", "Retry", { ...where, strategy: "retry", attempt: 1, error: "TimeoutRejected", delayMs: 250 }],
        ["Warn", "RateLimited", { ...where, strategy: "rateLimiter", reason: "LimitReached", retryAfterMs: 58_500 }]
      ])
      expect(JSON.stringify(lines)).not.toContain(secret)
    })
  )

  it.effect("sum up a flood when its window ends, each strategy for itself", () => {
    const { layer, messages } = logging()
    return Effect.gen(function* () {
      yield* Effect.andThen(flood(1000), flood(1, "other"))
      yield* tick(9999)
      expect(messages()).toEqual(Array(6).fill("RateLimited"))
      yield* tick(1)
      expect([messages(), yield* pendingSleeps]).toEqual([["RateLimited: 995 more within 10s"], 0])
      yield* flood(2)
      expect(messages()).toEqual(["RateLimited", "RateLimited"])
    }).pipe(Effect.provide(layer))
  })

  it.effect("write a summary that is due when the Layer ends, and leave no timer", () =>
    Effect.gen(function* () {
      const { layer, lines } = logging({ burst: 1, window: "1 minute" })
      yield* Effect.provide(flood(3), layer)
      expect(lines).toMatchObject([
        { message: "RateLimited" },
        {
          level: "Warn",
          message: "RateLimited: 2 more within 1m",
          annotations: { strategy: "rateLimiter", suppressed: 2 }
        }
      ])
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("track a bounded number of floods, and lose no count", () => {
    const { layer, messages } = logging({ burst: 1 })
    const summaries = () => messages().filter((message) => message === "RateLimited: 1 more within 10s").length
    return Effect.gen(function* () {
      for (let n = 0; n < 1010; n++) yield* flood(2, `limiter${n}`)
      expect([summaries(), yield* pendingSleeps]).toEqual([10, 1000])
      yield* tick(10_000)
      expect(summaries()).toBe(1000)
    }).pipe(Effect.provide(layer))
  })
})

describe("Telemetry.listen", () => {
  const call = Effect.flatMap(Pipeline.make("p", [Retry.make()]), (p) => p(Effect.succeed(1)))

  it.effect("gives every listener every event, with the outcome itself", () =>
    Effect.gen(function* () {
      const [first, second] = [captureEvents(), captureEvents()]
      yield* Effect.provide(call, Layer.merge(first.layer, second.layer))
      yield* call
      expect(first.events).toMatchObject([
        { _tag: "AttemptCompleted", source: { pipeline: "p", strategy: "retry" }, execution: { attempt: 0 } },
        { _tag: "PipelineCompleted", exit: { value: 1 } }
      ])
      expect(second.events).toEqual(first.events)
    })
  )

  it.effect.each<[string, () => Effect.Effect<never, string>]>([
    ["throws", () => JSON.parse("{")],
    ["fails", () => Effect.fail("no")]
  ])("logs a listener that %s, and the call does not notice", ([, listener]) =>
    Effect.gen(function* () {
      const logs = captureLogs()
      expect(yield* Effect.provide(call, Layer.merge(Telemetry.listen(listener), logs.layer))).toBe(1)
      expect(logs.lines.map(({ message }) => message)).toEqual(Array(2).fill("A telemetry listener failed"))
    })
  )

  it.effect("gives a listener its services, and makes no call wait for it", () =>
    Effect.gen(function* () {
      const Seen = Context.Service<Array<string>>("Seen")
      const seen: Array<string> = []
      const listener = Telemetry.listen(({ _tag }) =>
        Effect.delay(
          Seen.useSync((list) => list.push(_tag)),
          100
        )
      )
      yield* Effect.gen(function* () {
        expect([yield* call, seen.length]).toEqual([1, 0])
        yield* tick(100)
      }).pipe(Effect.provide(Layer.provide(listener, Layer.succeed(Seen, seen))))
      expect(seen).toEqual(["AttemptCompleted", "PipelineCompleted"])
    })
  )
})
