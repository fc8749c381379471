import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { Bulkhead, Chaos, Fallback, Pipeline, RateLimiter, Retry, Timeout } from "effect-resilience"
import { Flaky, Recorder, Simulation } from "effect-resilience/testing"
import { node } from "../support/process.ts"
import { boom, defectOf, endOf, start, statusOf, times } from "../support/tools.ts"

const plain = Pipeline.make("plain", [])
const light = { duration: 10_000, rate: 100, workers: 100, latency: { median: 50, spread: 0 } }

describe("Simulation.run", () => {
  it.live("gives the same result for the same seed, as plain data, and the same arrivals to every pipeline", () =>
    Effect.gen(function* () {
      const scenario = { ...light, workers: 6, latency: { median: 50 }, errorRate: 0.2, seed: "a" }
      const pipeline = Pipeline.make("p", [Timeout.make(200), Retry.make(), Bulkhead.adaptive()])
      const first = yield* Simulation.run(pipeline, scenario)
      expect(JSON.parse(JSON.stringify(first))).toEqual(yield* Simulation.run(pipeline, scenario))
      expect(yield* Simulation.run(pipeline, { ...scenario, seed: "b" })).not.toEqual(first)
      const offered = ({ timeline }: Simulation.Result) => timeline.map((slice) => slice.offered)
      expect(offered(yield* Simulation.run(plain, scenario))).toEqual(offered(first))
    })
  )

  it.live("matches Erlang's loss formula", () =>
    Effect.gen(function* () {
      // One worker with no queue, at a load of a = 0.5, turns away a / (1 + a) of the calls.
      const { total } = yield* Simulation.run(plain, {
        duration: 400_000,
        rate: 50,
        workers: 1,
        queueLimit: 0,
        latency: { median: 10, spread: 0 }
      })
      expect(total.offered / 20_000).toBeCloseTo(1, 1)
      expect(total.errors["DependencyError"]! / total.offered).toBeCloseTo(1 / 3, 1)
      expect([total.accepted, total.latency]).toEqual([total.succeeded, { p50: 10, p90: 10, p99: 10, max: 10 }])
    })
  )

  it.live("draws log-normal latencies with a tail", () =>
    Effect.gen(function* () {
      const wide = yield* Simulation.run(plain, { ...light, rate: 2000, workers: Infinity, latency: { median: 100 } })
      expect(wide.total.latency!.p50 / 100).toBeCloseTo(1, 1)
      expect(wide.total.latency!.p99 / 179).toBeCloseTo(1, 1)
      const tailed = yield* Simulation.run(plain, {
        ...light,
        latency: { ...light.latency, tail: { share: 0.05, factor: 7 } }
      })
      expect(tailed.total.latency).toMatchObject({ p90: 50, p99: 350 })
    })
  )

  it.live("follows its script, phase by phase", () =>
    Effect.gen(function* () {
      const script = [
        { at: 2000, slowdown: 2 },
        { at: 4000, outage: "refuse" },
        { at: 6000, outage: "hang" },
        { at: 8000, outage: "none", errorRate: 1 },
        { at: 9500, rate: 0 }
      ] as const
      const { phases, timeline, total } = yield* Simulation.run(plain, { ...light, script, interval: 4000 })
      const shares = phases.map((phase) => [
        phase.from,
        phase.succeeded / phase.offered,
        phase.failed / phase.offered,
        phase.unfinished / phase.offered
      ])
      expect(shares).toEqual([
        [0, 1, 0, 0],
        [2000, 1, 0, 0],
        [4000, 0, 1, 0],
        [6000, 0, 0, 1],
        [8000, 0, 1, 0],
        [9500, NaN, NaN, NaN]
      ])
      expect([0, 1, 2, 5].map((phase) => phases[phase]!.latency?.max)).toEqual([50, 100, 1, undefined])
      expect(timeline.map(({ to }) => to)).toEqual([4000, 8000, 10_000])
      expect([phases[0]!.goodput, total.load]).toEqual([phases[0]!.succeeded / 2, total.offered / 10])
    })
  )

  it.live("lets the dependency go on with work that its caller gave up", () =>
    Effect.gen(function* () {
      const { phases } = yield* Simulation.run(Timeout.make(200), {
        ...light,
        workers: 1,
        script: [{ at: 3000, rate: 5 }]
      })
      expect(phases[1]).toMatchObject({ succeeded: 0, errors: { TimeoutRejected: phases[1]!.offered } })
    })
  )

  it.live("counts rejections, substitutes, defects and priorities apart", () =>
    Effect.gen(function* () {
      const limited = yield* Simulation.run(RateLimiter.make({ limit: 10, window: "1 hour" }), {
        ...light,
        priorities: { low: 0.5, critical: 0.5 }
      })
      expect(limited.total).toMatchObject({
        succeeded: 10,
        sent: 10,
        rejected: limited.total.offered - 10,
        latency: { p50: 50 },
        byPriority: { normal: { offered: 0 } }
      })
      expect(limited.total.byPriority.low.offered / limited.total.offered).toBeCloseTo(0.5, 1)
      const spare = yield* Simulation.run(Fallback.make({ action: () => Effect.void }), { ...light, outage: "refuse" })
      expect(spare.total).toMatchObject({ goodput: 0, substituted: spare.total.offered })
      const broken = yield* Simulation.run(Chaos.behavior({ rate: 1, action: () => Effect.die("bug") }), light)
      expect(broken.total.errors).toEqual({ Defect: broken.total.offered })
    })
  )

  it.live("builds the pipeline on virtual time, closes its scope, and can be interrupted", () =>
    Effect.gen(function* () {
      const closed: Array<number> = []
      const close = Effect.addFinalizer(() => Effect.map(Clock.currentTimeMillis, (time) => closed.push(time)))
      const pipeline = Effect.andThen(
        Effect.all([Effect.promise(async () => {}), Effect.sleep("1 hour"), close]),
        plain
      )
      yield* Simulation.run(pipeline, { ...light, rate: 0 })
      const endless = yield* start(Simulation.run(pipeline, { ...light, duration: "50 weeks", interval: "1 week" }))
      yield* times(5, Effect.yieldNow)
      yield* Fiber.interrupt(endless)
      expect([statusOf(endless), closed.length, closed[0]]).toEqual(["interrupt", 2, 3_610_000])
      expect(yield* endOf(Simulation.run(Effect.andThen(boom, plain), light))).toBe("Boom")
    })
  )

  it.live("refuses a bad scenario", () =>
    Effect.gen(function* () {
      const refusal = (change: object) => defectOf(() => Simulation.run(plain, { ...light, ...change }))
      expect(yield* refusal({ rate: -1 })).toContain("Simulation: rate is -1")
      expect(yield* refusal({ script: [{ at: 5 }, { at: 5 }] })).toContain(
        "script.1.at is 5, expected a time after the step before it"
      )
      expect(yield* refusal({ script: [{ at: 10_000 }] })).toContain("script.0.at")
      expect(yield* refusal({ priorities: { low: 0.6, high: 0.6 } })).toContain("add up to at most 1")
    })
  )
})

describe("Simulation.report", () => {
  it.live("is one page that loads nothing, in which names are text", () =>
    Effect.gen(function* () {
      const evil = `</text></title><script>alert("x")</script>'&`
      const results = {
        [evil]: yield* Simulation.run(plain, light),
        idle: yield* Simulation.run(plain, { ...light, rate: 0 })
      }
      const html = Simulation.report(
        [
          { title: evil, description: evil, results },
          { title: "empty", results: {} }
        ],
        { title: evil }
      )
      expect(html).not.toMatch(/<script|<link|src=|NaN|undefined/)
      expect(html.split("&#60;script&#62;alert(&#34;x&#34;)")).toHaveLength(10)
      expect(html.split("<svg")).toHaveLength(5)
    })
  )

  it("is written for every scenario by the example", async () => {
    const folder = mkdtempSync(join(tmpdir(), "report-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const { stderr } = await node(["--import", "tsx", "examples/overload/main.ts", join(folder, "report.html")], {
      TSX_TSCONFIG_PATH: "tsconfig.build.json"
    })
    expect([stderr, readFileSync(join(folder, "report.html"), "utf8").split("<section>").length]).toEqual(["", 7])
  })
})

describe("Flaky", () => {
  it.effect("follows its script, and repeats the last step", () =>
    Effect.gen(function* () {
      const scripted = yield* Flaky.script([boom, Effect.die("bug"), Effect.void])
      expect([yield* times(4, endOf(scripted.effect)), yield* scripted.runs]).toEqual([["Boom", "die", "ok", "ok"], 4])
      const twice = yield* Flaky.failing({ times: 2, error: "busy", value: 1 })
      expect(yield* times(3, endOf(twice.effect))).toEqual(["busy", "busy", "ok"])
      expect(yield* defectOf(() => Flaky.script([] as never))).toContain("steps is an empty list")
    })
  )
})

describe("Recorder", () => {
  it.effect("keeps the latest events, by tag too, until cleared", () =>
    Effect.gen(function* () {
      const recorder = yield* Recorder.make({ capacity: 4 })
      yield* boom.pipe(Retry.make({ delay: 0, maxRetries: 9 }), Effect.flip, Effect.provide(recorder.layer))
      expect([
        (yield* recorder.events).length,
        (yield* recorder.eventsOf("Retry")).map(({ attempt }) => attempt)
      ]).toEqual([4, [8]])
      yield* recorder.clear
      expect(yield* recorder.events).toEqual([])
    })
  )
})
