import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Latch, Option, Random, Stream } from "effect"
import {
  Balancer,
  CircuitBreaker,
  Execution,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Streams,
  Telemetry,
  Timeout
} from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { Simulation } from "effect-resilience/testing"
import { boom, captureEvents, captureLogs, defectOf, endOf, start, statusOf, tick, times } from "../../support/tools.ts"

const refused = Effect.fail({ code: "ECONNREFUSED" })
const askToWait = (retryAfter: number) => Effect.fail({ status: 429, retryAfter })
const tiers = (...names: Array<string>) => names.map((name, tier) => ({ name, tier }))
const seeded = Random.withSeed(1)

/** A target answers with its name, unless `faults` has something else for it. */
const scene = (faults: Record<string, Effect.Effect<unknown, unknown> | undefined> = {}) => {
  const seen: Array<string> = []
  const work = (name: string) => (seen.push(name), faults[name] ?? Effect.succeed(name))
  return { faults, seen, work, count: (name: string) => seen.filter((each) => each === name).length }
}

const statesOf = ({ stats }: Pick<Balancer.Balancer, "stats">) =>
  Effect.map(stats, (all) => all.map(({ state }) => state))

describe("The choice", () => {
  it.effect("follows the weights between idle targets, and leaves a higher tier alone", () =>
    Effect.gen(function* () {
      const { count, work } = scene()
      const balancer = yield* Balancer.make({ targets: ["a", { name: "b", weight: 3 }, { name: "c", tier: 1 }] })
      yield* times(4000, balancer.use(work))
      expect([Math.round(count("a") / 100), Math.round(count("b") / 100), count("c")]).toEqual([10, 30, 0])
    }).pipe(seeded)
  )

  it.effect("keeps a light target light though it is faster", () =>
    Effect.gen(function* () {
      const { count, work } = scene({ stable: Effect.sleep(200), canary: Effect.sleep(50) })
      const balancer = yield* Balancer.make({ targets: [{ name: "stable", weight: 19 }, "canary"] })
      yield* times(1000, Effect.andThen(start(balancer.use(work)), tick(30)))
      expect(count("canary")).toBeLessThan(80)
    }).pipe(seeded)
  )

  it.effect("spreads calls that start together", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: ["a", "b", "c"] })
      yield* times(9, start(balancer.use(() => Effect.never)))
      expect((yield* balancer.stats).map(({ inFlight }) => inFlight)).toEqual([3, 3, 3])
    })
  )

  it.effect("is not drawn to a target that answers 404 at once", () =>
    Effect.gen(function* () {
      const slowly = Effect.sleep(50)
      const { count, work } = scene({ a: Effect.fail({ status: 404 }), b: slowly, c: slowly })
      const balancer = yield* Balancer.make({ targets: ["a", "b", "c"] })
      yield* times(900, Effect.andThen(start(endOf(balancer.use(work))), tick(5)))
      expect(count("a")).toBeLessThan(340)
    }).pipe(seeded)
  )

  it.effect("is known to the work, also as a part of a pipeline", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: [{ name: "a", value: 7 }] })
      const pipeline = yield* Pipeline.make("p", [Timeout.make(1000), balancer])
      const seen = balancer.use((value) => Effect.all([Effect.succeed(value), Execution.current, balancer.stats]))
      expect(yield* seen.pipe(pipeline.with({ priority: "high" }))).toMatchObject([
        7,
        { target: "a", priority: "high" },
        [{ inFlight: 1 }]
      ])
      expect((yield* Execution.current).target).toBeUndefined()
    })
  )

  it.effect("is made anew for forked work that outlives its call", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      const later = yield* balancer.use(() => Effect.forkDetach(Effect.delay(balancer.use(Effect.succeed), 10)))
      yield* Effect.andThen(balancer.isolate("a"), tick(10))
      expect(yield* Fiber.join(later)).toBe("b")
    })
  )

  it("is known to a Guard's work", async () => {
    const guard = Guard.make(Balancer.make({ targets: tiers("a", "b") }))
    const answer = await guard.execute(({ target }) => new Response(target, { status: target === "a" ? 429 : 200 }))
    expect(await answer.text()).toBe("b")
  })
})

describe("A call", () => {
  it.effect.each([
    { code: "ECONNREFUSED" },
    { status: 429 },
    { status: 401 },
    { code: "insufficient_quota" },
    { code: "28P01" }
  ])("moves on at once after %j", (error) =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      expect(yield* balancer.use(scene({ a: Effect.fail(error) }).work)).toBe("b")
    })
  )

  it.effect.each([{ code: "ECONNRESET" }, { status: 500 }, { status: 503 }, { status: 404 }, "unknown"])(
    "ends with %j",
    (error) =>
      Effect.gen(function* () {
        const { seen, work } = scene({ a: Effect.fail(error) })
        const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
        expect([yield* Effect.flip(balancer.use(work)), seen]).toEqual([error, ["a"]])
      })
  )

  it.effect("moves on from a rejection around its work, but not from one that the work meets on its way", () =>
    Effect.gen(function* () {
      const spent = yield* Effect.tap(RateLimiter.make({ limit: 1, window: 1000 }), (limiter) => limiter.acquire())
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      expect(yield* balancer.use(scene({ a: spent(Effect.void) }).work)).toBe("b")
      const { seen, work } = scene({ a: Effect.andThen(Effect.yieldNow, spent(Effect.void)) })
      expect([yield* endOf(balancer.use(work)), seen]).toEqual(["RateLimiterRejected", ["a"]])
    })
  )

  it.effect("ends with a refusal that is to be ignored", () =>
    Effect.gen(function* () {
      const { seen, work } = scene({ a: Effect.fail({ status: 401 }) })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b"), ignore: [401] })
      yield* times(20, endOf(balancer.use(work)))
      expect(new Set(seen)).toEqual(new Set("a"))
    })
  )

  it.effect("gets the refusal that passes soonest if all refuse, and the other responses are released", () =>
    Effect.gen(function* () {
      const answers = [
        [429, "9"],
        [429, "2"],
        [401, ""]
      ].map(
        ([status, wait]) => new Response("no", { status: Number(status), headers: { "retry-after": String(wait) } })
      )
      const balancer = yield* Balancer.make({
        targets: answers.map((value, tier) => ({ name: `${tier}`, value, tier }))
      })
      expect(yield* balancer.use(Effect.succeed)).toBe(answers[1])
      expect(answers.map(({ bodyUsed }) => bodyUsed)).toEqual([true, false, true])
    })
  )

  it.effect("moves on from a target's own limit and open circuit, and waits only where no target is free", () =>
    Effect.gen(function* () {
      const { work } = scene()
      const breakers = {
        a: yield* CircuitBreaker.make({ maxWait: 60_000 }),
        b: yield* CircuitBreaker.make({ maxWait: 60_000 })
      }
      const balancer = yield* Balancer.make({
        targets: tiers("a", "b"),
        each: ({ name }) => Pipeline.make(name, [breakers[name as "a"], RateLimiter.make({ limit: 1, window: 100 })])
      })
      expect(yield* times(3, Effect.catch(balancer.use(work), Effect.succeed))).toMatchObject([
        "a",
        "b",
        { _tag: "RateLimiterRejected" }
      ])
      yield* Effect.andThen(tick(100), breakers.a.openFor(1000))
      expect(yield* balancer.use(work)).toBe("b")
      yield* Effect.andThen(breakers.b.openFor(9000), tick(100))
      const waiting = yield* start(balancer.use(work))
      yield* tick(900)
      expect(yield* Fiber.join(waiting)).toBe("a")
    })
  )

  it.effect("does not sit out a wait in a target's own Retry while another target is free", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: tiers("a", "b"), each: () => Retry.make() })
      expect(yield* balancer.use(scene({ a: askToWait(20) }).work)).toBe("b")
    })
  )
})

describe("A Retry or a hedge around the balancer", () => {
  const retry = Retry.make({ delay: 0, maxRetries: 4 })

  it.effect.each(["pipe", "pipeline", "nested work"])("gets each target in turn: %s", (form) =>
    Effect.gen(function* () {
      const { seen, work } = scene({ a: boom, b: boom, c: boom })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b", "c") })
      const call = form === "nested work" ? Effect.andThen(Effect.yieldNow, balancer.use(work)) : balancer.use(work)
      yield* endOf(form === "pipeline" ? call.pipe(yield* Pipeline.make("p", [balancer, retry])) : call.pipe(retry))
      expect(seen.join("")).toBe("abcab")
    })
  )

  it.effect("gets a target that no hedge of an earlier try has had", () =>
    Effect.gen(function* () {
      const { seen, work } = scene({ a: Effect.delay(boom, 30), b: boom, c: Effect.never })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b", "c", "d") })
      const call = yield* start(balancer.use(work).pipe(Hedging.make({ delay: 10 }), retry))
      yield* tick(40)
      expect([yield* Fiber.join(call), seen.join("")]).toEqual(["d", "abcd"])
    })
  )

  it.effect("does not push the many calls of one attempt into a higher tier", () =>
    Effect.gen(function* () {
      const { count, work } = scene()
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      yield* times(50, balancer.use(work)).pipe(retry)
      expect(count("a")).toBe(50)
    })
  )

  it.effect("waits for what one target asks only if no other is free", () =>
    Effect.gen(function* () {
      const { faults, work } = scene({ a: Effect.fail({ status: 503, retryAfter: 20 }) })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      expect(yield* balancer.use(work).pipe(retry)).toBe("b")
      Object.assign(faults, { a: undefined, b: askToWait(50) })
      const call = yield* start(balancer.use(work).pipe(Retry.make({ jitter: "none" })))
      yield* tick(19_999)
      expect(statusOf(call)).toBe("running")
      yield* tick(1)
      expect(yield* Fiber.join(call)).toBe("a")
    })
  )
})

describe("A target", () => {
  it.effect("that asks for a wait is left alone for that long, and no longer than five minutes", () =>
    Effect.gen(function* () {
      for (const [asked, kept] of [
        [20, 20_000],
        [86_400, 300_000]
      ] as const) {
        const { faults, seen, work } = scene({ a: askToWait(asked) })
        const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
        yield* balancer.use(work)
        faults["a"] = undefined
        yield* Effect.andThen(tick(kept - 1), balancer.use(work))
        yield* Effect.andThen(tick(1), balancer.use(work))
        expect(seen.join("")).toBe("abba")
      }
    })
  )

  it.effect("is not kept paused by one caller whom all targets refuse", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: ["a", "b", "c"] })
      yield* endOf(balancer.use(() => askToWait(200)))
      yield* balancer.use(Effect.succeed)
      expect(yield* statesOf(balancer)).toEqual(["Serving", "Serving", "Serving"])
    })
  )

  it.effect("that fails is tried after growing rests, and comes back gently", () => {
    const { events, layer } = captureEvents()
    return Effect.gen(function* () {
      const { count, faults, seen, work } = scene({ a: boom })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      const callFor = (seconds: number) => times(50 * seconds, Effect.andThen(endOf(balancer.use(work)), tick(20)))
      yield* callFor(50)
      const rests = events.flatMap((event) => (event._tag === "TargetRested" ? String(event.duration) : []))
      expect([count("a"), rests]).toEqual([9, ["4000 millis", "12000 millis", "30000 millis", "30000 millis"]])
      faults["a"] = undefined
      yield* callFor(26)
      const shares = []
      for (const seconds of [2, 9, 2]) {
        seen.length = 0
        yield* callFor(seconds)
        shares.push(count("a") / seen.length)
      }
      expect([shares[0]! > 0 && shares[0]! < 0.3, shares[2], events.at(-1)!._tag]).toEqual([true, 1, "TargetRecovered"])
      expect(yield* statesOf(balancer)).toEqual(["Serving", "Serving"])
    }).pipe(Effect.provide(layer), seeded)
  })

  it.effect.each([0.02, 0.2, 0.3, 1])("is never rested while all fail %d of their calls", (rate) => {
    const { layer, tags } = captureEvents()
    return Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: ["a", "b", "c", "d"] })
      yield* times(
        5000,
        endOf(balancer.use(() => Effect.flatMap(Random.next, (luck) => (luck < rate ? boom : Effect.void))))
      )
      expect(tags()).toEqual([])
    }).pipe(Effect.provide(layer), seeded)
  })

  it.effect.each([
    [503, {}, "Resting"],
    [403, {}, "Resting"],
    [404, {}, "Serving"],
    [503, { ignore: [503] }, "Serving"]
  ] as const)("whose responses have the status %d, with %j, is %s", ([status, options, state]) =>
    Effect.gen(function* () {
      const { work } = scene({ a: Effect.sync(() => new Response(null, { status })) })
      const balancer = yield* Balancer.make({ targets: ["a", "b"], ...options })
      yield* times(100, Effect.andThen(balancer.use(work), tick(20)))
      expect(yield* statesOf(balancer)).toEqual([state, "Serving"])
    }).pipe(seeded)
  )

  it.effect("whose streams break off is rested", () =>
    Effect.gen(function* () {
      const { work } = scene({ a: boom })
      const balancer = yield* Balancer.make({ targets: ["a", "b"] })
      const streamOf = (name: string) => Effect.succeed(Stream.concat(Stream.make(name), Stream.fromEffect(work(name))))
      const read = Stream.unwrap(balancer.use(streamOf)).pipe(Streams.protect(balancer), Stream.runDrain)
      yield* times(100, Effect.andThen(endOf(read), tick(20)))
      expect(yield* statesOf(balancer)).toEqual(["Resting", "Serving"])
    }).pipe(seeded)
  )

  it.effect("that asks for a wait is reported as paused", () => {
    const { events, layer } = captureEvents()
    return Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      yield* balancer.use(scene({ a: askToWait(20) }).work)
      expect(yield* statesOf(balancer)).toEqual(["Paused", "Serving"])
      expect(events.filter(({ _tag }) => _tag === "TargetRested")).toMatchObject([
        { target: "a", reason: "RetryAfter" }
      ])
    }).pipe(Effect.provide(layer))
  })

  it.effect("stays isolated in a Keyed that forgets idle keys", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Balancer.make({ targets: ["a"] }))
      const call = (key: string) => endOf(Effect.void.pipe(keyed.with({ key })))
      yield* Effect.all([call("kept"), call("dropped")])
      yield* Option.getOrThrow(yield* keyed.get("kept")).isolate("a")
      yield* times(3, Effect.andThen(tick(3_600_000), call("other")))
      expect([Option.isSome(yield* keyed.get("dropped")), yield* call("kept")]).toEqual([false, "IsolatedCircuit"])
    })
  )

  it.effect("that alone answers 403 is rested", () =>
    Effect.gen(function* () {
      const { count, work } = scene({ a: Effect.fail({ status: 403 }) })
      const balancer = yield* Balancer.make({ targets: ["a", "b"] })
      yield* times(100, endOf(balancer.use(work)))
      expect(count("a")).toBeLessThan(7)
    }).pipe(seeded)
  )

  it.effect("that rests is still tried when the others refuse", () =>
    Effect.gen(function* () {
      const { faults, work } = scene({ a: refused })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      yield* times(10, balancer.use(work))
      expect(yield* statesOf(balancer)).toEqual(["Resting", "Serving"])
      Object.assign(faults, { a: undefined, b: refused })
      expect(yield* balancer.use(work)).toBe("a")
    })
  )

  it.effect("that hangs loses its tier under a timeout outside, but not for a caller who is merely hasty", () =>
    Effect.gen(function* () {
      const { faults, work } = scene({ a: Effect.sleep(50) })
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      const within = (millis: number) =>
        Effect.andThen(start(endOf(Effect.timeout(balancer.use(work), millis))), tick(millis))
      yield* within(100)
      yield* times(20, Effect.andThen(start(endOf(balancer.use(work).pipe(Timeout.make(5)))), tick(5)))
      expect(yield* statesOf(balancer)).toEqual(["Serving", "Serving"])
      faults["a"] = Effect.never
      yield* times(6, within(2000))
      expect(yield* statesOf(balancer)).toEqual(["Resting", "Serving"])
    })
  )

  it.effect("gets no call while it is isolated, even if it is the last", () =>
    Effect.gen(function* () {
      const { seen, work } = scene({ b: refused })
      const balancer = yield* Balancer.make({ targets: ["a", "b"] })
      yield* Effect.andThen(balancer.isolate("a"), endOf(balancer.use(work)))
      yield* balancer.isolate("b")
      expect([yield* endOf(balancer.use(work)), seen]).toEqual(["IsolatedCircuit", ["b"]])
      expect(yield* Effect.andThen(balancer.close("a"), balancer.use(work))).toBe("a")
    })
  )

  it.effect("is busy until its stream ends, and a stream moves on before its first item", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: tiers("a", "b") })
      const end = yield* Latch.make()
      const streamOf = (name: string) =>
        name === "a" ? Stream.fromEffect(refused) : Stream.concat(Stream.make(name), Stream.fromEffectDrain(end.await))
      const stream = Stream.unwrap(balancer.use((name) => Effect.succeed(streamOf(name)))).pipe(
        Streams.protect(balancer)
      )
      const reading = yield* start(Stream.runCollect(stream))
      const inFlight = Effect.map(balancer.stats, (all) => all.map((each) => each.inFlight))
      expect(yield* Effect.andThen(tick(1), inFlight)).toEqual([0, 1])
      yield* end.open
      expect([yield* Fiber.join(reading), yield* inFlight]).toEqual([["b"], [0, 0]])
    })
  )
})

describe("update", () => {
  it.effect(
    "keeps the state and the strategy of a name that stays, and releases the others after their last call",
    () =>
      Effect.gen(function* () {
        const log: Array<string> = []
        const each = ({ name }: Balancer.Target) =>
          Effect.acquireRelease(
            Effect.sync(() => (log.push(`+${name}`), Timeout.make(1000))),
            () => Effect.sync(() => log.push(`-${name}`))
          )
        const balancer = yield* Balancer.make({ targets: ["a", "b"], each })
        yield* balancer.isolate("a")
        yield* start(balancer.use(() => Effect.sleep(10)))
        yield* balancer.update(["a", { name: "c", value: "see" }])
        expect([yield* balancer.use(Effect.succeed), yield* statesOf(balancer), log.join("")]).toEqual([
          "see",
          ["Isolated", "Serving"],
          "+a+b+c"
        ])
        yield* tick(10)
        expect(log.join("")).toBe("+a+b+c-b")
      })
  )

  it.effect("refuses a bad list, and changes nothing", () =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: ["a"] })
      expect(yield* defectOf(() => balancer.update([]))).toContain("a list of 1 to 10000 targets")
      expect(yield* defectOf(() => balancer.update(["b", "b"]))).toContain("targets.1.name")
      expect(yield* defectOf(() => balancer.update([{ name: "b", weight: 0 }]))).toContain("targets.0.weight")
      expect(yield* balancer.use(Effect.succeed)).toBe("a")
    })
  )
})

it.effect("A value is in no description, statistic or log line", () => {
  const logs = captureLogs()
  return Effect.gen(function* () {
    const balancer = yield* Balancer.make({
      targets: tiers("a", "b").map((target) => ({ ...target, value: `secret-${target.name}` }))
    })
    yield* times(9, balancer.use(scene({ "secret-a": refused }).work))
    expect(logs.lines.at(-1)).toMatchObject({ message: "Failover", annotations: { from: "a", to: "b" } })
    expect(JSON.stringify([Pipeline.describe(balancer), yield* balancer.stats, logs.lines])).not.toContain("secret")
    expect(inspect(balancer, { depth: 20 })).not.toContain("secret")
  }).pipe(Effect.provide([Telemetry.layer(), logs.layer]))
})

it.live("In a Simulation each target is a dependency of its own", () =>
  Effect.gen(function* () {
    const { phases } = yield* Simulation.run(Balancer.make({ targets: ["a", "b", "c"] }), {
      duration: "20 seconds",
      rate: 100,
      workers: 8,
      latency: { median: 50 },
      targets: { a: { slowdown: 10 } },
      script: [{ at: "10 seconds", targets: { b: { outage: "refuse" } } }]
    })
    expect(
      phases.map(({ failed, sentTo }) => [
        failed,
        Object.keys(sentTo!)
          .filter((name) => sentTo![name]! > 50)
          .toSorted()
      ])
    ).toEqual([
      [0, ["b", "c"]],
      [0, ["c"]]
    ])
  })
)
