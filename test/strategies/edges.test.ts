/** What single strategies do with the options and calls that are seldom given. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Context, Duration, Effect, Fiber, Layer, Option, Schema, Stream } from "effect"
import {
  Bulkhead,
  Caching,
  CircuitBreaker,
  Execution,
  Hedging,
  InvalidOptions,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Streams,
  Throttle,
  Timeout
} from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { HttpClient } from "effect/http"
import { Guard } from "effect-resilience/promise"
import {
  boom,
  captureEvents,
  captureLogs,
  defectOf,
  ending,
  endOf,
  millis,
  start,
  statusOf,
  tick,
  times,
  withRandom
} from "../support/tools.ts"

const reasonOf = <A, E extends { readonly reason?: unknown }>(call: Effect.Effect<A, E>) =>
  Effect.match(call, { onSuccess: () => "ok", onFailure: ({ reason }) => reason })

describe("An adaptive bulkhead", () => {
  it.effect("lets a free call pass, though it holds more than its lowered limit", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 4 })
      yield* times(4, start(bulkhead(Effect.never)))
      yield* bulkhead.update({ limit: 1 })
      expect(yield* Effect.forEach([0, 1], (cost) => reasonOf(bulkhead.with({ cost })(Effect.void)))).toEqual([
        "ok",
        "LimitReached"
      ])
    })
  )

  it.effect("serves the newest waiter first while it knows of no congestion", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 1 })
      const served: Array<number> = []
      const holder = yield* start(bulkhead(Effect.never))
      const waiters = yield* Effect.forEach([1, 2, 3], (n) => start(bulkhead(Effect.sync(() => served.push(n)))))
      yield* Effect.andThen(Fiber.interrupt(holder), Fiber.joinAll(waiters))
      expect(served).toEqual([3, 2, 1])
    })
  )

  it.effect("keeps to a queue of the user's, also in a stall", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 20, queueLimit: 50, maxWait: "1 minute" })
      yield* times(8, start(bulkhead(Effect.never)))
      yield* times(12, start(bulkhead(Effect.delay(Effect.fail({ _tag: "TimeoutError" }), 100))))
      const waiter = yield* start(bulkhead.with({ cost: 20 })(Effect.void))
      yield* tick(59_999)
      expect([(yield* bulkhead.stats).limit, statusOf(waiter)]).toEqual([1, "running"])
    })
  )

  it.effect("has a tolerance from 1.1 to 10", () =>
    Effect.gen(function* () {
      for (const tolerance of [1, 11])
        expect(yield* defectOf(() => Bulkhead.adaptive({ tolerance }))).toContain("tolerance")
    })
  )

  it.effect("is dropped by a Keyed once it is idle", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Bulkhead.adaptive(), { idleAfter: 10 })
      yield* keyed.with({ key: "idle" })(Effect.void)
      yield* keyed.with({ key: "held" })(Effect.void)
      yield* start(Option.getOrThrow(yield* keyed.get("held"))(Effect.never))
      yield* tick(11)
      expect(yield* keyed.keys).toEqual(["held"])
    })
  )
})

describe("A bulkhead", () => {
  it.effect("describes the limit that it was updated to, unless it finds its own", () =>
    Effect.gen(function* () {
      const both = [yield* Bulkhead.make({ limit: 2 }), yield* Bulkhead.adaptive()]
      yield* Effect.forEach(both, (each) => each.update({ limit: 7 }))
      expect(both.map((each) => Pipeline.describe(each)[0]!.options["limit"])).toEqual([7, undefined])
    })
  )

  const afterRival = (options: Bulkhead.Options, cost = 1) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 9, ...options })
      yield* start(bulkhead.with({ key: "quiet" })(Effect.never))
      yield* times(5, start(bulkhead.with({ key: "noisy" })(Effect.never)))
      const next = (cost: number) => reasonOf(bulkhead.with({ key: "noisy", cost })(Effect.void))
      return [yield* next(cost), yield* next(1)]
    })

  it.effect("keeps permits from a heavy key only if it is fair and has no queue", () =>
    Effect.gen(function* () {
      expect(yield* afterRival({ fair: true })).toEqual(["LimitReached", "LimitReached"])
      expect(yield* afterRival({})).toEqual(["ok", "ok"])
      expect(yield* afterRival({ fair: true, queueLimit: 5 })).toEqual(["ok", "ok"])
    })
  )

  it.effect.each([
    [0, "ok"],
    [-1, "InvalidCost"],
    [NaN, "InvalidCost"],
    [Infinity, "CostTooHigh"]
  ] as const)("that is fair leaves a cost of %s out of its shares", ([cost, reason]) =>
    Effect.map(afterRival({ fair: true }, cost), (ends) => expect(ends).toEqual([reason, "LimitReached"]))
  )
})

describe("A stream that is a breaker's probe", () => {
  const probeWith = (stream: Stream.Stream<number, unknown>, options: CircuitBreaker.Options = {}) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 10, ...options })
      yield* Effect.andThen(endOf(breaker(boom)), tick(10))
      yield* endOf(Stream.runDrain(stream.pipe(Streams.protect(breaker))))
      return yield* breaker.state
    })
  const broken = Stream.concat(Stream.make(1), Stream.fromEffect(boom))

  it.effect("closes the circuit with its first item, and opens it again if it breaks off", () =>
    Effect.gen(function* () {
      expect([yield* probeWith(Stream.make(1)), yield* probeWith(broken)]).toEqual(["Closed", "Open"])
    })
  )

  it.effect("counts once among several probes", () =>
    Effect.gen(function* () {
      expect([yield* probeWith(Stream.make(1), { probes: 2 }), yield* probeWith(broken, { probes: 2 })]).toEqual([
        "HalfOpen",
        "HalfOpen"
      ])
    })
  )
})

describe("The options of a call", () => {
  it.effect("are kept through a second `with`", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 10, window: 1000 })
      const twice = limiter.with({ actualCost: () => 4, properties: { a: 1 } }).with({ operation: "read" })
      const { properties } = yield* twice(Execution.current)
      expect([properties, (yield* limiter.stats).available]).toEqual([{ a: 1 }, 6])
    })
  )

  it.effect("count attempts from 0 again in a Retry that the work of another calls", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const work = Effect.flatMap(
        Execution.current,
        ({ attempt, hedge, retry }) => (seen.push(`${attempt} ${retry} ${hedge}`), boom)
      )
      const inner = Effect.suspend(() => Retry.make({ maxRetries: 0 })(work))
      yield* endOf(Hedging.make({ maxHedges: 1, delay: 1000 })(inner))
      yield* endOf(Retry.make({ maxRetries: 1, delay: 0 })(inner))
      expect(seen).toEqual(["0 0 0", "0 0 1", "0 0 0", "0 0 0"])
    })
  )
})

it.effect("A rejection outside any pipeline names only its strategy", () =>
  Effect.gen(function* () {
    const fiber = yield* start(Effect.flip(Timeout.make(5)(Effect.never)))
    yield* tick(5)
    expect((yield* Fiber.join(fiber)).source).toStrictEqual({ strategy: "timeout" })
  })
)

it.effect("A Keyed drops a strategy of the user's that says nothing of rest, also with options", () =>
  Effect.gen(function* () {
    const own = Strategy.make({ kind: "own", run: (work) => work })
    const keyed = yield* Keyed.make((key) => (key === "own" ? own : Timeout.make(5).with({ cost: 1 })), {
      idleAfter: 10
    })
    yield* Effect.forEach(["own", "other"], (key) => keyed.with({ key })(Effect.void))
    yield* tick(11)
    expect(yield* keyed.size).toBe(0)
  })
)

it.effect("A breaker's hook keeps the caller's services, but not its transaction", () =>
  Effect.gen(function* () {
    const Tenant = Context.Reference("test/Tenant", { defaultValue: () => "none" })
    const Transaction = Context.Reference("effect/sql/TestTransaction", { defaultValue: () => "none" })
    const seen: Array<string> = []
    const onOpened = () =>
      Effect.map(Effect.all([Effect.service(Tenant), Effect.service(Transaction)]), (both) => seen.push(...both))
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, onOpened })
    yield* endOf(breaker(boom).pipe(Effect.provideService(Tenant, "acme"), Effect.provideService(Transaction, "open")))
    yield* tick(0)
    expect(seen).toEqual(["acme", "none"])
  })
)

it.live.each([
  ["hedging", Hedging.make()],
  ["adaptiveHedging", Hedging.adaptive()],
  ["throttle", Throttle.make()]
] as const)("A Guard warns that %s alone cannot see a 503", ([name, strategy]) =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const guard = Guard.make(strategy, { context: yield* Layer.build(logs.layer) })
    yield* Effect.promise(() => guard.execute(() => new Response("", { status: 503 })))
    expect(logs.lines.map(({ message }) => message.split(",")[0])).toEqual([`"${name}" takes a failed response`])
  })
)

it.effect.each([
  [() => Timeout.make({ duration: 1, name: "" }), "a text that is not empty"],
  [() => Timeout.make({ duration: 1, mode: "soon" as never }), 'one of "wait", "abandon"'],
  [() => Timeout.make({ duration: 1, onTimeout: 1 as never }), "a function"],
  [() => Bulkhead.make({ fair: "yes" as never }), "true or false"],
  [() => Strategy.make({ kind: "own", options: 1 as never, run: (work) => work }), "an object"]
] as const)("A bad option says what was expected (%#)", ([make, expected]) =>
  Effect.map(defectOf(make), (message) => expect(message).toContain(`expected ${expected}`))
)

it.effect("The warnings about an order give their figures, and count only a limiter that waits", () =>
  Effect.gen(function* () {
    const warningsOf = (...parts: Array<Pipeline.Part>) =>
      Effect.map(Pipeline.make("p", parts), Pipeline.warnings) as Effect.Effect<ReadonlyArray<Pipeline.Warning>>
    expect((yield* warningsOf(Timeout.make(7000), Retry.make(), Timeout.make(3000)))[0]!.message).toMatch(/7000.*3000/)
    const around = (queueLimit: number) =>
      warningsOf(RateLimiter.make({ limit: 1, window: 1000, queueLimit }), Bulkhead.adaptive())
    expect([(yield* around(0)).length, (yield* around(5)).length]).toEqual([0, 1])
  })
)

it.effect("An attempt's finalizers see its failure", () =>
  Effect.gen(function* () {
    const seen: Array<string> = []
    const work = Effect.andThen(
      Effect.addFinalizer((exit) => Effect.sync(() => seen.push(ending(exit)))),
      boom
    )
    yield* endOf(Effect.scoped(Retry.make({ maxRetries: 1, delay: 0, scopePerAttempt: true })(work)))
    expect(seen).toEqual(["Boom", "Boom"])
  })
)

it.effect("A breaker that handles what is retryable takes any other error for a sign of health", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ handle: "retryable", consecutiveFailures: 2 })
    yield* Effect.forEach([true, false, true], (isRetryable) => endOf(breaker(Effect.fail({ isRetryable }))))
    expect(yield* breaker.state).toBe("Closed")
  })
)

it.effect("A silent stream's rejection says how long it waited", () =>
  Effect.gen(function* () {
    const silent = Stream.concat(Stream.make(1), Stream.never).pipe(Streams.protect(Timeout.make(5), { idle: 70 }))
    const fiber = yield* start(Effect.flip(Stream.runDrain(silent)))
    yield* tick(70)
    expect(millis((yield* Fiber.join(fiber)).timeout)).toBe(70)
  })
)

it.effect("A fair bulkhead does not take a key's only call for a heavy one", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 9, fair: true })
    yield* Effect.forEach(Array(9).keys(), (key) => start(bulkhead.with({ key })(Effect.never)))
    expect((yield* bulkhead.stats).inUse).toBe(9)
  })
)

describe("Retry", () => {
  it.effect("refuses a factor that would shorten its delays, and takes its default backoff by name", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => Retry.make({ factor: 0.5 }))).toContain("factor")
      expect(Pipeline.describe(Retry.make({ backoff: "exponential", maxRetries: Infinity }))[0]!.options).toMatchObject(
        { backoff: "exponential", maxRetries: Infinity }
      )
    })
  )

  it.effect("spreads a wait that was asked for over no more than half of the time left", () =>
    Effect.gen(function* () {
      const starts: Array<number> = []
      const work = Effect.flatMap(
        Clock.currentTimeMillis,
        (time) => (starts.push(time), Effect.fail({ retryAfter: Duration.seconds(10) }))
      )
      yield* start(Retry.make({ maxRetries: 1, maxElapsed: 11_000 })(work).pipe(withRandom(0.5)))
      yield* tick(11_000)
      expect(starts).toEqual([0, 10_250])
    })
  )
})

it.effect.each([
  ["its key", (cache: Caching.Caching) => cache.invalidate("k"), 1],
  ["all keys", (cache: Caching.Caching) => cache.clear, 1],
  ["another key", (cache: Caching.Caching) => cache.invalidate("other"), 0]
] as const)("A cache forgets that refreshes failed only for what is invalidated: %s", ([, invalidate, loads]) =>
  Effect.gen(function* () {
    const cache = yield* Caching.make({ ttl: 1, staleWhileRevalidate: "1 hour" })
    const cached = cache.with({ key: "k" })
    yield* Effect.andThen(cached(Effect.void), tick(2))
    yield* times(3, Effect.andThen(cached(boom), tick(0)))
    yield* invalidate(cache)
    let runs = 0
    yield* Effect.andThen(cached(Effect.sync(() => (runs++, undefined))), tick(0))
    expect(runs).toBe(loads)
  })
)

it.effect("A cache remembers the failed refreshes of its last 10,000 keys", () =>
  Effect.gen(function* () {
    const cache = yield* Caching.make({ ttl: 1, staleWhileRevalidate: "1 hour", maxEntries: 20_000 })
    const each = (from: number, to: number, work: Effect.Effect<void, unknown>) =>
      Effect.andThen(
        Effect.forEach([...Array(to - from).keys()], (n) => cache.with({ key: from + n })(work), { discard: true }),
        tick(0)
      )
    yield* Effect.andThen(each(0, 10_001, Effect.void), tick(2))
    for (const key of [0, 1, 2]) yield* times(3, each(key, key + 1, boom))
    yield* each(3, 10_001, boom)
    const refreshed: Array<number> = []
    for (const key of [2, 0])
      yield* each(
        key,
        key + 1,
        Effect.sync(() => (refreshed.push(key), undefined))
      )
    expect(refreshed).toEqual([0])
  })
)

it.effect("A Keyed forgets an origin whose breaker was only looked up", () =>
  Effect.gen(function* () {
    const keyed = yield* Keyed.make(() => CircuitBreaker.make(), { idleAfter: 10 })
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      { circuitBreaker: keyed }
    )
    yield* http.breaker("http://api.test")
    const before = yield* keyed.size
    yield* tick(60_000)
    expect([before, yield* keyed.size]).toEqual([1, 0])
  })
)

it.effect("An origin's breaker that is isolated before any request reports under the client's name", () =>
  Effect.gen(function* () {
    const { events, layer } = captureEvents()
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      { name: "shop" }
    )
    yield* Effect.provide(
      Effect.flatMap(http.breaker("http://api.test"), (found) => Option.getOrThrow(found).isolate),
      layer
    )
    expect(events.map(({ source }) => source.pipeline)).toEqual(["shop"])
  })
)

it.effect("A protected service's members can be redefined, and one without a name has no operation", () =>
  Effect.gen(function* () {
    const service = Pipeline.protectAll({ "": Execution.current, read: Execution.current }, Retry.make())
    expect([(yield* service[""]).operation, (yield* service.read).operation]).toEqual([undefined, "read"])
    expect(Reflect.deleteProperty(service, "read")).toBe(true)
  })
)

it.effect("A stream's hedge that wins is the one that is read, and the other is closed", () =>
  Effect.gen(function* () {
    const closed: Array<number> = []
    const source = Stream.unwrap(
      Effect.map(Execution.current, ({ hedge }) =>
        Stream.ensuring(
          hedge === 0 ? Stream.never : Stream.make(1, 2),
          Effect.sync(() => closed.push(hedge))
        )
      )
    )
    const fiber = yield* start(Stream.runCollect(source.pipe(Streams.protect(Hedging.make({ delay: 5 })))))
    yield* tick(5)
    expect([yield* Fiber.join(fiber), closed]).toEqual([
      [1, 2],
      [0, 1]
    ])
  })
)

it.effect("A breaker counts the break of a stream once, when a Retry does not resume it", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2 })
    const pipeline = yield* Pipeline.make("p", [Retry.make({ maxRetries: 0 }), breaker])
    const broken = Stream.concat(Stream.make(1), Stream.fromEffect(boom))
    const read = endOf(Stream.runDrain(broken.pipe(Streams.protect(pipeline, { resume: () => broken }))))
    expect(yield* times(2, Effect.andThen(read, breaker.state))).toEqual(["Closed", "Open"])
  })
)

it.effect("A call's wait for a place does not count towards its total timeout, also later in the day", () =>
  Effect.gen(function* () {
    const options = {
      concurrency: { limit: 1, queueLimit: 5 },
      totalTimeout: 100,
      attemptTimeout: false,
      retry: false
    } as const
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      options
    )
    yield* tick(5000)
    const calls = yield* Effect.forEach(["a", "b"], (host) => start(http.get(`http://${host}.test`)))
    yield* tick(199)
    const before = calls.map(statusOf)
    yield* tick(1)
    expect([before, calls.map(statusOf)]).toEqual([
      ["TimeoutRejected", "running"],
      ["TimeoutRejected", "TimeoutRejected"]
    ])
  })
)

it.effect("InvalidOptions keeps its problems when encoded", () =>
  Effect.gen(function* () {
    const problems = [{ option: "limit", value: "0", expected: "more" }]
    const error = yield* Effect.catchDefect(Bulkhead.make({ limit: -1 }), Effect.succeed)
    const encoded = Schema.encodeUnknownSync(InvalidOptions)(error)
    expect(Object.keys(encoded.problems[0]!)).toEqual(Object.keys(problems[0]!))
    expect(() => Schema.decodeUnknownSync(InvalidOptions)({ ...encoded, problems: [{}] })).toThrow("option")
  })
)
