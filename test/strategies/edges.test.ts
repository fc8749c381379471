/** Rules of single strategies that only an unusual call meets. */
import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Effect, Fiber, Option, Stream } from "effect"
import {
  BrokenCircuit,
  Bulkhead,
  BulkheadRejected,
  Caching,
  Chaos,
  CircuitBreaker,
  Execution,
  Fallback,
  Hedging,
  IsolatedCircuit,
  Keyed,
  Pipeline,
  RateLimiter,
  RateLimiterRejected,
  Retry,
  RetryExhausted,
  StoreUnavailable,
  Strategy,
  Streams,
  Throttle,
  Throttled,
  Timeout,
  TimeoutRejected
} from "effect-resilience"
import { Registry } from "effect-resilience/config"
import {
  type Boom,
  boom,
  captureLogs,
  defectOf,
  endOf,
  millis,
  settle,
  start,
  statusOf,
  tick,
  timed,
  times
} from "../support/tools.ts"

const reasonOf = <A>(call: Effect.Effect<A, { readonly reason: string }>) =>
  Effect.match(call, { onSuccess: () => "ok", onFailure: ({ reason }) => reason })
const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe('handle: "retryable"', () => {
  it.effect.each([
    [{ isRetryable: true }, true],
    [{}, true],
    [{ isRetryable: false }, false]
  ] as const)("of %j", ([error, handled]) =>
    Effect.gen(function* () {
      let runs = 0
      const work = Effect.suspend(() => (runs++, Effect.fail(error)))
      yield* endOf(work.pipe(Retry.make({ handle: "retryable", delay: 0 })))
      expect(runs).toBe(handled ? 4 : 1)
      expect(
        yield* Effect.isSuccess(work.pipe(Fallback.make({ handle: "retryable", action: () => Effect.void })))
      ).toBe(handled)
    })
  )

  it.effect("still leaves an open circuit alone, and checked tags are a plain list", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      yield* breaker.openFor(1000)
      expect((yield* timed(Effect.void.pipe(breaker, Retry.make({ handle: "retryable" })))).millis).toBe(0)
      expect(Strategy.tags<Boom>("Boom")).toEqual(["Boom"])
    })
  )
})

describe("A bad argument is named", () => {
  const bad = 5 as never
  it.effect.each<[() => unknown, string]>([
    [() => Pipeline.protectAll(bad, Retry.make()), "Pipeline.protectAll: the service is 5"],
    [() => Pipeline.protectAll({}, bad), "Pipeline.protectAll: the strategy is 5"],
    [() => Pipeline.make("p", bad), "parts is 5, expected a list"],
    [() => Streams.protect(bad), "Streams.protect: the first argument is 5"],
    [() => Streams.protect(Retry.make(), { idle: 0 }), "Streams.protect: idle is 0"],
    [() => Retry.make({ delay: -1 }), "delay is -1"],
    [() => Retry.make({ maxDelay: -1 }), "maxDelay is -1"],
    [() => Retry.make({ factor: 0.5 }), "factor is 0.5"],
    [() => Retry.make({ maxRetries: 1.5 }), "maxRetries is 1.5"],
    [() => RateLimiter.make({ limit: 1, window: 1, segments: 1.5 }), "segments is 1.5"],
    [() => Bulkhead.adaptive({ tolerance: 1 }), "tolerance is 1"],
    [() => CircuitBreaker.make({ probes: 2, probeFailures: 2 }), "CircuitBreaker: probeFailures is 2"],
    [
      () => Effect.flatMap(CircuitBreaker.make(), (breaker) => breaker.openFor(-1)),
      "CircuitBreaker.openFor: duration is -1"
    ],
    [
      () =>
        Effect.flatMap(CircuitBreaker.make({ consecutiveFailures: 1 }), (breaker) =>
          Effect.sync(() => breaker.with({ operation: "" }))
        ),
      "operation is"
    ],
    [() => Retry.make().with({ cost: "1" as never }), "cost is"],
    [() => Retry.make().with({ priority: "top" as never }), "priority is"],
    [
      () => boom.pipe(Fallback.make({ action: () => bad })),
      "an action: the result is 5, expected an Effect or a promise"
    ],
    [() => boom.pipe(Retry.make({ handle: (async () => true) as never })), "a predicate"]
  ])("%#", ([build, text]) => Effect.map(defectOf(build), (message) => expect(message).toContain(text)))

  it("but not one at the edge of its range", () => {
    expect(() => [
      Retry.make({ backoff: "exponential" }),
      Streams.protect(Retry.make(), { idle: Infinity }),
      Effect.runSync(Bulkhead.adaptive({ min: 3, max: 3 }))
    ]).not.toThrow()
  })
})

describe("RateLimiter", () => {
  it.effect.each<[() => unknown, string | undefined]>([
    [() => -1, "actualCost gave -1,"],
    [() => Infinity, "actualCost gave Infinity,"],
    [() => "3", "actualCost gave a value of type string,"],
    [() => JSON.parse("{"), "actualCost threw SyntaxError,"],
    [() => undefined, undefined]
  ])("keeps the estimate and says why: %#", ([actualCost, warning]) =>
    Effect.gen(function* () {
      const [ten, logs] = [yield* limiter(10), captureLogs()]
      yield* ten
        .with({ cost: 2, actualCost: actualCost as never })(Effect.void)
        .pipe(Effect.provide(logs.layer))
      expect((yield* ten.stats).available).toBe(8)
      expect(logs.lines.map(({ message }) => message)).toEqual(warning ? [expect.stringContaining(warning)] : [])
    })
  )

  it.effect("serves its queue at a reset, and takes no refund for permits from before it", () =>
    Effect.gen(function* () {
      const two = yield* RateLimiter.make({ limit: 2, window: "1 hour", queueLimit: 2 })
      const slow = yield* start(two.with({ cost: 2, actualCost: () => 0 })(Effect.sleep(100)))
      const waiting = yield* start(two.acquire(2))
      yield* Effect.andThen(tick(10), two.reset)
      yield* settle
      expect(statusOf(waiting)).toBe("ok")
      yield* Effect.andThen(tick(100), Fiber.join(slow))
      expect((yield* two.stats).available).toBe(0)
    })
  )
})

describe("An adaptive bulkhead", () => {
  it.effect.each([
    [-1, "InvalidCost"],
    [11, "CostTooHigh"],
    [0, "ok"]
  ] as const)("judges the cost in %j, also when it is fair and full", ([cost, reason]) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 10, fair: true })
      yield* times(10, start(bulkhead(Effect.never)))
      expect(yield* reasonOf(bulkhead.with({ cost, key: "a" })(Effect.void))).toBe(reason)
    })
  )

  it.effect("counts a flowing stream towards max alone, until it ends", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 1, max: 2 })
      const read = start(Stream.concat(Stream.make(1), Stream.never).pipe(Streams.protect(bulkhead), Stream.runDrain))
      const readers = yield* times(
        2,
        Effect.tap(read, () => settle)
      )
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([2, "LimitReached"])
      yield* Fiber.interruptAll(readers)
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([0, "ok"])
      yield* start(bulkhead(Effect.never))
      expect(yield* reasonOf(bulkhead(Effect.void))).toBe("LimitReached")
    })
  )

  it.effect("lets a call wait for half of the time that it has left", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 1 })
      yield* Effect.andThen(tick(60_000), start(bulkhead(Effect.never)))
      expect(yield* timed(Effect.void.pipe(bulkhead, Timeout.make(1000)))).toMatchObject({
        ending: "BulkheadRejected",
        millis: 500
      })
    })
  )

  it.effect("is dropped by a Keyed when it is idle", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Bulkhead.adaptive(), { idleAfter: 10 })
      expect(yield* keyed(Effect.void).pipe(Effect.andThen(tick(20)), Effect.andThen(keyed.size))).toBe(0)
    })
  )
})

describe("Keyed", () => {
  it.effect("counts a look at an instance as use, lists no key that is still being built, and shows the overflow", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make((key) => Effect.delay(Bulkhead.make(), key === "slow" ? 1000 : 0), {
        idleAfter: 100,
        maxKeys: 2
      })
      const has = (key: string) => Effect.map(keyed.get(key), Option.isSome)
      yield* keyed.with({ key: "a" })(Effect.void)
      yield* start(keyed.with({ key: "slow" })(Effect.void))
      expect([yield* keyed.keys, yield* has("slow"), yield* has(Keyed.overflowKey)]).toEqual([["a"], false, false])
      expect(yield* Effect.forEach([60, 60, 200], (wait) => Effect.andThen(tick(wait), has("a")))).toEqual([
        true,
        true,
        false
      ])
      for (const key of ["b", "c"]) yield* Effect.andThen(start(keyed.with({ key })(Effect.never)), settle)
      expect([yield* has(Keyed.overflowKey), yield* has("c")]).toEqual([true, false])
    })
  )

  it.effect("keeps an open circuit for two weeks after its break or its last call", () =>
    Effect.gen(function* () {
      const week = 7 * 86_400_000
      const keyed = yield* Keyed.make(() => CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: week }))
      yield* Effect.andThen(tick(week), endOf(keyed(boom)))
      expect(yield* Effect.forEach([3 * week - 1, 600_000], (wait) => Effect.andThen(tick(wait), keyed.size))).toEqual([
        1, 0
      ])
    })
  )

  it.effect("gives a busy key its new options at once after a reload, and an idle key with its next call", () =>
    Effect.gen(function* () {
      const config = (limit: number) => ({
        pipelines: { p: [{ keyed: { strategies: [{ bulkhead: { limit, queueLimit: 1 } }] } }] }
      })
      const registry = yield* Registry.make(config(1))
      const call = (yield* registry.get("p")).with({ key: "a" })
      yield* start(call(Effect.never))
      const waiting = yield* start(call(Effect.void))
      yield* Effect.andThen(registry.update(config(2)), settle)
      expect(statusOf(waiting)).toBe("ok")
    })
  )
})

describe("CircuitBreaker", () => {
  it.effect("tells the rest of the break in each state", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const rest = Effect.map(breaker.health, ({ retryAfter }) => millis(retryAfter))
      const after = [Effect.void, Effect.andThen(breaker.openFor(500), tick(100)), breaker.isolate]
      expect(yield* Effect.forEach(after, (step) => Effect.andThen(step, rest))).toEqual([0, 400, Infinity])
    })
  )

  it.effect("drops the oldest hooks, and says so, once 1024 wait behind one that hangs", () =>
    Effect.gen(function* () {
      const [logs, gate] = [captureLogs(), yield* Deferred.make<void>()]
      let ran = 0
      const breaker = yield* CircuitBreaker.make({ onOpened: () => Effect.map(Deferred.await(gate), () => ran++) })
      const flip = Effect.andThen(start(breaker.isolate), start(breaker.close))
      yield* times(1027, flip).pipe(Effect.provide(logs.layer))
      yield* Effect.andThen(Deferred.succeed(gate, undefined), times(60, settle))
      expect([ran, logs.lines.map(({ message }) => message)]).toEqual([
        1025,
        Array(2).fill(expect.stringContaining("hook was dropped"))
      ])
    })
  )

  it.effect.each([
    ["a hook that hangs", { onOpened: () => Effect.never }, boom],
    ["the hook of a probe that hangs", { onHalfOpened: () => Effect.never }, Effect.void]
  ] as const)("does not outlast the timeout around it with %s", ([, hooks, work]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, ...hooks })
      const pipeline = yield* Pipeline.make("p", [Timeout.make(100), breaker, Timeout.make(500)])
      if ("onHalfOpened" in hooks) yield* Effect.andThen(breaker.openFor(1), tick(1))
      expect(yield* timed(pipeline(work))).toMatchObject({ ending: "TimeoutRejected", millis: 500 })
    })
  )

  it.effect("counts a stream that was a probe and then broke off as a failure of the closed circuit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const probe = (stream: Stream.Stream<number, unknown>) =>
        Effect.gen(function* () {
          yield* Effect.andThen(breaker.openFor(1), tick(1))
          yield* endOf(stream.pipe(Streams.protect(breaker), Stream.runDrain))
          const { calls, failures } = yield* breaker.health
          return [yield* breaker.state, calls, failures]
        })
      expect(yield* probe(Stream.concat(Stream.make(1), Stream.fail("cut")))).toEqual(["Closed", 1, 1])
      expect((yield* probe(Stream.fail("down")))[0]).toBe("Open")
    })
  )
})

describe("Caching", () => {
  it.effect("lets the others run their own work when a load meets its starter's limit, and only then", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: 1000 })).with({ key: "k" })
      const [spent, full] = [yield* limiter(), yield* Bulkhead.make({ limit: 1 })]
      yield* Effect.all([spent.acquire(), start(full(Effect.never))])
      const loads: Array<Effect.Effect<unknown, unknown>> = [
        spent(Effect.void),
        full(Effect.void),
        boom,
        Effect.die("bug")
      ]
      const second = (load: Effect.Effect<unknown, unknown>) =>
        Effect.gen(function* () {
          yield* start(cache(Effect.delay(load, 10)))
          return (yield* timed(cache(Effect.fail("own")))).ending
        })
      expect(yield* Effect.forEach(loads, second)).toEqual(["own", "own", "Boom", "die"])
    })
  )

  it.effect.each(["invalidate", "clear", "success"] as const)("forgets that refreshes have failed after %s", (event) =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 10, staleWhileRevalidate: "1 hour" })
      let loads = 0
      const get = (work: Effect.Effect<unknown, unknown>) =>
        Effect.tap(cache.with({ key: "k" })(Effect.suspend(() => (loads++, work))), () => settle)
      yield* Effect.andThen(get(Effect.void), tick(10))
      yield* times(5, get(boom))
      expect(loads).toBe(3)
      yield* { invalidate: cache.invalidate("k"), clear: cache.clear, success: tick(250) }[event]
      yield* Effect.andThen(get(Effect.void), tick(10))
      yield* times(5, get(boom))
      expect(loads).toBe(6)
    })
  )

  it.effect("neither shares nor keeps a load in a transaction, whose key is Effect's", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      const keptUnder = (key: string) =>
        Effect.gen(function* () {
          yield* cache.clear
          yield* cache
            .with({ key: "k" })(Effect.void)
            .pipe(Effect.provideService(Context.Service<object>(key), {}))
          return (yield* cache.stats).size
        })
      const keys = [
        "effect/sql/SqlClient/TransactionConnection/0",
        "@effect/sql/Transaction",
        "app/effect/sql/Transaction"
      ]
      expect(yield* Effect.forEach(keys, keptUnder)).toEqual([0, 0, 1])
    })
  )
})

it.effect("protectAll follows a member that is replaced, and otherwise gives the same one each time", () =>
  Effect.gen(function* () {
    const symbol = Symbol()
    const operation = Effect.map(Execution.current, (execution) => execution.operation)
    const service = Object.assign(Object.create(null) as object, { get: () => operation, [symbol]: operation })
    const guarded = Pipeline.protectAll(service, Retry.make())
    expect([
      guarded.get === guarded.get,
      Reflect.ownKeys(guarded),
      yield* guarded.get(),
      yield* guarded[symbol]
    ]).toEqual([true, ["get", symbol], "get", undefined])
    service.get = () => Effect.succeed("replaced")
    expect(yield* guarded.get()).toBe("replaced")
    expect(
      Reflect.ownKeys(
        Pipeline.protectAll(
          new (class {
            run() {}
          })(),
          Retry.make()
        )
      )
    ).toEqual(["run"])
  })
)

describe("A tag with a reason", () => {
  it.effect.each([
    [{ _tag: "Sql", reason: { _tag: "Deadlock" } }, "Sql.Deadlock", true, 0],
    [{ _tag: "Sql", reason: "Deadlock" }, "Sql.Deadlock", true, 0],
    [{ _tag: "Sql", reason: "Syntax" }, "Sql.Deadlock", false, 0],
    [{ _tag: "Sql" }, "Sql.undefined", false, 0],
    [{ reason: "Deadlock" }, "undefined.Deadlock", false, 0],
    [{ _tag: 5, reason: "Deadlock" }, "5.Deadlock", false, 0],
    [{ _tag: "Sql", reason: "Deadlock" }, "Deadlock", false, 1]
  ] as const)("matches, or warns, as in %j", ([error, tag, matches, warnings]) =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const replaced = Effect.fail<unknown>(error).pipe(
        Fallback.make({ handle: [tag as string], action: () => Effect.void })
      )
      expect(yield* Effect.provide(Effect.isSuccess(replaced), logs.layer)).toBe(matches)
      expect(logs.lines.map(({ message }) => message)).toEqual(
        Array(warnings).fill(expect.stringContaining('Write "Sql.Deadlock"'))
      )
    })
  )
})

it.effect('A breaker with "retryable" counts what may pass, and no refusal of ours', () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ handle: "retryable" })
    const ours = new BulkheadRejected({ source: { strategy: "inner" }, reason: "QueueFull" })
    const after = (error: unknown) =>
      Effect.map(Effect.andThen(endOf(breaker(Effect.fail(error))), breaker.health), ({ calls, failures }) => [
        calls,
        failures
      ])
    expect(yield* Effect.forEach([{ isRetryable: false }, { isRetryable: true }, {}, ours], after)).toEqual([
      [1, 0],
      [2, 1],
      [3, 2],
      [3, 2]
    ])
  })
)

describe("A refund", () => {
  const refunded = (limiter: RateLimiter.RateLimiter, after: number) =>
    start(limiter.with({ cost: 4, actualCost: () => 1 })(Effect.sleep(after)))
  const available = (limiter: RateLimiter.RateLimiter) => Effect.map(limiter.stats, (stats) => stats.available)

  it.effect("goes to the segment of a sliding window that was charged", () =>
    Effect.gen(function* () {
      const sliding = yield* RateLimiter.make({ limit: 20, window: 1000 })
      yield* Effect.andThen(sliding.acquire(5), tick(200))
      yield* Effect.andThen(refunded(sliding, 500), tick(200))
      yield* Effect.andThen(sliding.acquire(6), tick(200))
      yield* sliding.acquire(2)
      expect(
        yield* Effect.forEach([0, 100, 350, 200, 200, 200], (wait) => Effect.andThen(tick(wait), available(sliding)))
      ).toEqual([3, 6, 11, 12, 18, 20])
    })
  )

  it.effect.each(["fixedWindow", "slidingWindow", "tokenBucket"] as const)(
    "for a window that is over frees nothing in the next: %s",
    (algorithm) =>
      Effect.gen(function* () {
        const each = yield* RateLimiter.make({ algorithm, limit: 10, window: 1000 })
        yield* Effect.andThen(tick(900), refunded(each, algorithm === "fixedWindow" ? 200 : 1200))
        yield* tick(algorithm === "fixedWindow" ? 199 : 1199)
        yield* Effect.andThen(each.acquire(10), tick(1))
        expect(Math.floor(yield* available(each))).toBe(0)
      })
  )
})

it.effect("maxWait lets calls wait only if it is above zero, and a queueLimit beside it still counts", () =>
  Effect.gen(function* () {
    const secondOf = (options: { maxWait: number; queueLimit?: number }) =>
      Effect.gen(function* () {
        const bulkhead = yield* Bulkhead.make({ limit: 1, ...options })
        yield* start(bulkhead(Effect.sleep(10)))
        const call = yield* start(reasonOf(bulkhead(Effect.void)))
        return yield* Effect.andThen(tick(10), Fiber.join(call))
      })
    expect(
      yield* Effect.forEach([{ maxWait: Infinity }, { maxWait: 0 }, { maxWait: 50, queueLimit: 0 }], secondOf)
    ).toEqual(["ok", "LimitReached", "LimitReached"])
    expect(yield* defectOf(() => Bulkhead.make({ maxWait: -1 }))).toContain("maxWait is -1")
  })
)

it.effect("A long queue of calls that end at once lets other fibers run in between", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 100 })
    const gate = yield* Deferred.make<void>()
    let done = 0
    yield* start(bulkhead(Deferred.await(gate)))
    yield* times(100, start(bulkhead(Effect.sync(() => done++))))
    yield* Deferred.succeed(gate, undefined)
    expect(done).toBe(32)
    yield* settle
    expect(done).toBe(100)
  })
)

it.effect("A rejection captures no stack, and leaves the stacks of other errors alone", () =>
  Effect.gen(function* () {
    const limit = Error.stackTraceLimit
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
    const error = yield* Effect.andThen(endOf(breaker(boom)), Effect.flip(breaker(Effect.void)))
    expect([error.stack?.includes("\n    at"), String(error.cause).includes("Boom"), Error.stackTraceLimit]).toEqual([
      false,
      true,
      limit
    ])
  })
)

it.effect("Chaos of each kind is warned of outside each strategy that could react to it", () =>
  Effect.gen(function* () {
    const action = () => Effect.void
    const chaos = [
      Chaos.fault({ rate: 1, error: 1 }),
      Chaos.result({ rate: 1, value: 1 }),
      Chaos.latency({ rate: 1, delay: 1 }),
      Chaos.behavior({ rate: 1, action })
    ]
    const reacting = [
      Timeout.make(1),
      CircuitBreaker.make(),
      Throttle.make(),
      Hedging.make(),
      Hedging.adaptive(),
      Fallback.make({ action })
    ]
    for (const inner of reacting) {
      for (const outer of chaos) {
        const pipeline = yield* Pipeline.make("p", [
          inner,
          Bulkhead.make(),
          outer,
          Bulkhead.make()
        ] as Array<Pipeline.Part>) as unknown as Effect.Effect<Strategy.Any>
        expect(Pipeline.warnings(pipeline).map(({ code }) => code)).toEqual(["ChaosUnseen"])
      }
    }
  })
)

it("Each rejection states its status to HttpApi", () => {
  const classes = [
    TimeoutRejected,
    RateLimiterRejected,
    BrokenCircuit,
    IsolatedCircuit,
    BulkheadRejected,
    Throttled,
    RetryExhausted,
    StoreUnavailable
  ]
  expect(classes.map(({ ast }) => ast.annotations?.["httpApiStatus"])).toEqual([504, 429, 503, 503, 503, 503, 503, 503])
})

it.effect.each<[() => unknown, string]>([
  [() => Retry.make({ jitter: 1 as never }), 'expected one of "none", '],
  [() => Retry.make({ wrapExhausted: 1 as never }), "expected true or false"],
  [() => Retry.make({ name: "" }), "expected a text that is not empty"],
  [() => Retry.make({ onRetry: 1 as never }), "expected a function"],
  [() => Retry.make({ handle: "all" as never }), '"retryable"'],
  [() => Retry.make({ factor: "2" as never }), 'factor is "2"']
])("A bad option is told what would do: %#", ([build, text]) =>
  Effect.map(defectOf(build), (message) => expect(message).toContain(text))
)
