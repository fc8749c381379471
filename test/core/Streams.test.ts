import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Queue, Stream } from "effect"
import {
  Bulkhead,
  Caching,
  CircuitBreaker,
  Execution,
  Fallback,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Streams,
  Throttle,
  Timeout
} from "effect-resilience"
import {
  Boom,
  captureEvents,
  captureLogs,
  defectOf,
  endOf,
  millis,
  Other,
  start,
  statusOf,
  tick,
  timed
} from "../support/tools.ts"

const cut = Stream.fail(new Boom({}))
const after = <A, E>(millis: number, stream: Stream.Stream<A, E>) =>
  Stream.unwrap(Effect.as(Effect.sleep(millis), stream))
const retry = Retry.make({ maxRetries: 2, delay: 100, backoff: "constant", jitter: "none" })

/** A source that is the next of `runs` each time it is opened, and that knows how many are open. */
const source = <A, E>(...runs: Array<Stream.Stream<A, E>>) => {
  const seen = { opened: 0, open: 0 }
  const acquire = Effect.sync(() => (seen.open++, runs[Math.min(seen.opened++, runs.length - 1)]!))
  return { seen, stream: Stream.unwrap(Effect.acquireRelease(acquire, () => Effect.sync(() => seen.open--))) }
}

/** The items, how it ended, and when. */
const read = <A, E>(stream: Stream.Stream<A, E>) =>
  Effect.gen(function* () {
    const items: Array<A> = []
    const { ending, millis } = yield* timed(Stream.runForEach(stream, (item) => Effect.sync(() => items.push(item))))
    return [items, ending, millis]
  })

describe("Up to its first item, a stream", () => {
  it.effect("is timed out and retried, and each attempt that lost is closed", () =>
    Effect.gen(function* () {
      const { seen, stream } = source(Stream.never, cut, Stream.concat(Stream.make(1, 2), after(5000, Stream.make(3))))
      const pipeline = yield* Pipeline.make("p", [Timeout.make(1000), retry])
      expect(yield* read(stream.pipe(Streams.protect(pipeline)))).toEqual([[1, 2, 3], "ok", 6200])
      expect(seen).toEqual({ opened: 3, open: 0 })
    })
  )

  it.effect("is hedged, and only the winner goes on", () =>
    Effect.gen(function* () {
      const { seen, stream } = source(
        after(900, Stream.make("slow")),
        Stream.concat(Stream.make("a"), after(2000, Stream.make("b")))
      )
      const open = stream.pipe(
        Streams.protect(Hedging.make({ delay: 100 })),
        Stream.map((item) => [item, seen.open])
      )
      expect(yield* read(open)).toEqual([
        [
          ["a", 1],
          ["b", 1]
        ],
        "ok",
        2100
      ])
    })
  )

  it.effect.each([
    Retry.make({ delay: 0, handleResult: (first) => first === "busy" }),
    Hedging.make({ handleResult: (first) => first === "busy" })
  ])("is judged by that item", (strategy) =>
    Effect.gen(function* () {
      const { seen, stream } = source(Stream.concat(Stream.make("busy"), Stream.never), Stream.make("a", "b"))
      const open = stream.pipe(
        Streams.protect(strategy),
        Stream.map((item) => item + seen.open)
      )
      expect(yield* read(open)).toEqual([["a1", "b1"], "ok", 0])
    })
  )

  it.effect("falls back to an item or to a stream", () =>
    Effect.gen(function* () {
      const to = <A>(value: A) => Streams.protect(Fallback.make({ action: () => Effect.succeed(value) }))
      expect(yield* read(cut.pipe(to(0)))).toEqual([[0], "ok", 0])
      expect(yield* read(cut.pipe(to(Stream.make(7, 8))))).toEqual([[7, 8], "ok", 0])
      expect(yield* read(Stream.concat(Stream.make(1), cut).pipe(to(0)))).toEqual([[1], "Boom", 0])
      const replacing = Fallback.make({ handleResult: (first) => first === 1, action: () => Effect.succeed(1) })
      expect(yield* read(Stream.make(1, 2).pipe(Streams.protect(replacing)))).toEqual([[1], "ok", 0])
    })
  )

  it.effect("sees its call, with no deadline after the first item", () =>
    Effect.gen(function* () {
      const seen = Stream.fromEffect(
        Effect.map(Execution.current, ({ operation, remaining }) => [operation, remaining !== undefined])
      )
      const [items] = yield* read(
        Stream.concat(seen, seen).pipe(Streams.protect(Timeout.make(50).with({ operation: "feed" })))
      )
      expect(items).toEqual([
        ["feed", true],
        ["feed", false]
      ])
    })
  )
})

describe("A stream's permit", () => {
  const inside = (bulkhead: Bulkhead.Bulkhead) => ({
    alone: Effect.succeed(bulkhead),
    "under a timeout and retries": Pipeline.make("p", [bulkhead, Timeout.make(10), retry]),
    keyed: Keyed.make(() => bulkhead),
    "in a strategy of one's own": Effect.succeed(Strategy.make({ kind: "own", run: (work) => bulkhead(work) }))
  })

  it.effect.each(["alone", "under a timeout and retries", "keyed", "in a strategy of one's own"] as const)(
    "is held until it ends: %s",
    (name) =>
      Effect.gen(function* () {
        const bulkhead = yield* Bulkhead.make({ limit: 1 })
        const strategy: Strategy.Strategy<unknown> = yield* inside(bulkhead)[name]
        const inUse = Stream.fromEffect(Effect.map(bulkhead.stats, (stats) => stats.inUse))
        const held = Stream.concat(inUse, after(100, inUse)).pipe(Streams.protect(strategy))
        expect(yield* read(Stream.concat(held, inUse))).toEqual([[1, 1, 0], "ok", 100])
      })
  )

  it.effect("comes back when the reader leaves, after the source has closed", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1 })
      let atClose = 0
      const endless = Stream.forever(Stream.make(1)).pipe(
        Stream.ensuring(Effect.map(bulkhead.stats, ({ inUse }) => (atClose = inUse)))
      )
      expect(yield* read(endless.pipe(Streams.protect(bulkhead), Stream.take(2)))).toEqual([[1, 1], "ok", 0])
      expect([atClose, (yield* bulkhead.stats).inUse]).toEqual([1, 0])
    })
  )

  it.effect("does not keep an adaptive bulkhead from growing", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive()
      const feed = after(20, Stream.concat(Stream.make(1), Stream.never)).pipe(Streams.protect(bulkhead))
      const readers = yield* Effect.replicateEffect(Effect.tap(start(Stream.runDrain(feed)), tick(10)), 400)
      yield* tick(10_000)
      expect([new Set(readers.map(statusOf)), (yield* bulkhead.stats).inUse]).toEqual([new Set(["running"]), 400])
    })
  )
})

describe("A breaker around a stream", () => {
  const broken = Stream.concat(Stream.make(1), cut)

  it.effect("counts a later failure, once", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2, breakDuration: "2 days" })
      const endings = yield* Effect.replicateEffect(endOf(Stream.runDrain(broken.pipe(Streams.protect(breaker)))), 3)
      expect(endings).toEqual(["Boom", "Boom", "BrokenCircuit"])
      expect(yield* breaker.health).toMatchObject({ calls: 2, failures: 2 })
    })
  )

  it.effect("does not count the reader's own failure, or its leaving", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const stream = broken.pipe(Streams.protect(breaker))
      yield* Effect.flip(Stream.runForEach(stream, () => Effect.fail(new Other())))
      yield* Stream.runHead(stream)
      expect(yield* breaker.health).toMatchObject({ calls: 2, failures: 0 })
    })
  )

  it.effect("closes on a probe's first item, and still counts what follows", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      yield* Effect.andThen(breaker.openFor(1), tick(1))
      const [states] = yield* read(
        broken.pipe(
          Streams.protect(breaker),
          Stream.mapEffect(() => breaker.state)
        )
      )
      expect([states, yield* breaker.state]).toEqual([["Closed"], "Open"])
    })
  )

  it.effect("counts a cut once where Retry will not resume it", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const pipeline = yield* Pipeline.make("p", [Retry.make({ handle: ["Other"] }), breaker])
      expect(yield* endOf(Stream.runDrain(broken.pipe(Streams.protect(pipeline, { resume: () => broken }))))).toBe(
        "Boom"
      )
      expect(yield* breaker.health).toMatchObject({ calls: 1, failures: 1 })
    })
  )
})

describe("After its first item, a stream", () => {
  it.effect("is not repeated", () =>
    Effect.gen(function* () {
      const { seen, stream } = source(Stream.concat(Stream.make(1), cut))
      expect([yield* read(stream.pipe(Streams.protect(retry))), seen.opened]).toEqual([[[1], "Boom", 0], 1])
    })
  )

  it.effect("resumes with nothing lost or doubled, and its retries start again after progress", () =>
    Effect.gen(function* () {
      let resumes = 0
      const from = (first: number): Stream.Stream<number, Boom> =>
        Stream.concat(Stream.make(first, first + 1), first < 7 ? cut : Stream.empty)
      const resume = (last: number) => (resumes++ % 2 === 0 ? cut : from(last + 1))
      const pipeline = yield* Pipeline.make("p", [retry, Bulkhead.make({ limit: 1 })])
      expect(yield* read(from(1).pipe(Streams.protect(pipeline, { resume })))).toEqual([
        [1, 2, 3, 4, 5, 6, 7, 8],
        "ok",
        600
      ])
    })
  )

  it.effect("gives up resuming as Retry says, and no fallback starts it over", () =>
    Effect.gen(function* () {
      const { seen, stream } = source<number, Boom>(cut)
      const pipeline = yield* Pipeline.make("p", [retry, Fallback.make({ action: () => Effect.succeed(0) })])
      const resumed = Stream.concat(Stream.succeed<number>(1), cut).pipe(
        Streams.protect(pipeline, { resume: () => stream })
      )
      expect([yield* read(resumed), seen.opened]).toEqual([[[1], "Boom", 200], 2])
    })
  )

  it.effect("resumes once without a Retry, and never after a defect", () =>
    Effect.gen(function* () {
      const { seen, stream } = source<number, Boom>(cut)
      const protect = Streams.protect(Timeout.make(50), { resume: () => stream })
      expect(yield* read(protect(Stream.concat(Stream.make(1), cut)))).toEqual([[1], "Boom", 0])
      expect([yield* read(protect(Stream.concat(Stream.make(1), Stream.die("bug")))), seen.opened]).toEqual([
        [[1], "die", 0],
        1
      ])
    })
  )

  it.effect("fails when its source is idle, and can resume from that", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const { seen, stream } = source(
        Stream.concat(Stream.succeed<number>(1), after(99, Stream.concat(Stream.make(2), Stream.never)))
      )
      expect(yield* read(stream.pipe(Streams.protect(retry, { idle: 100 }), Stream.provide(layer)))).toEqual([
        [1, 2],
        "TimeoutRejected",
        199
      ])
      expect([events.at(-1), seen.open]).toMatchObject([{ _tag: "Timeout", source: { strategy: "idle" } }, 0])
      const resumed = stream.pipe(Streams.protect(retry, { idle: 100, resume: (last) => Stream.succeed(last + 1) }))
      expect(yield* read(resumed)).toEqual([[1, 2, 3], "ok", 299])
    })
  )

  it.effect("is not resumed by a hedge where Retry has refused", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [Retry.make({ maxRetries: 0 }), Hedging.make()])
      const stream = Stream.concat(Stream.succeed<number>(1), cut).pipe(
        Streams.protect(pipeline, { resume: () => Stream.succeed(2) })
      )
      expect(yield* read(stream)).toEqual([[1], "Boom", 0])
    })
  )

  it.effect("has idle also for a fallback's stream", () =>
    Effect.gen(function* () {
      const silent = Fallback.make({ action: () => Effect.succeed(Stream.never) })
      expect(yield* read(cut.pipe(Streams.protect(silent, { idle: 50 })))).toEqual([[], "TimeoutRejected", 50])
    })
  )

  it.effect("keeps backpressure, and a slow reader is no silent source", () =>
    Effect.gen(function* () {
      let made = 0
      const counting = Stream.fromEffectRepeat(Effect.sync(() => ++made))
      const slow = counting.pipe(
        Streams.protect(retry, { idle: 10 }),
        Stream.mapEffect((n) =>
          Effect.delay(
            Effect.sync(() => made - n),
            1000
          )
        ),
        Stream.take(3)
      )
      expect(yield* read(slow)).toEqual([[0, 0, 0], "ok", 3000])
    })
  )

  it.effect("tells a limiter its cost by the last item that was read", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 100, window: "1 hour" })
      const stream = Stream.make(1, 2, 30).pipe(
        Stream.rechunk(1),
        Streams.protect(limiter.with({ cost: 10, actualCost: (last: number) => last }))
      )
      yield* Effect.andThen(Stream.runDrain(stream), Stream.runHead(stream))
      expect((yield* limiter.stats).available).toBe(100 - 30 - 1)
    })
  )
})

describe("The end of a stream", () => {
  const all = Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, handle: () => true })
    const fallback = Fallback.make({ action: () => Effect.succeed("substitute") })
    return { breaker, pipeline: yield* Pipeline.make("p", [breaker, Throttle.make(), retry, Hedging.make(), fallback]) }
  })

  it.effect("is no failure, of an empty stream or of a pull", () =>
    Effect.gen(function* () {
      const { breaker, pipeline } = yield* all
      const { seen, stream } = source(Stream.empty)
      expect([yield* read(stream.pipe(Streams.protect(pipeline))), seen.opened]).toEqual([[[], "ok", 0], 1])
      const queue = yield* Effect.tap(Queue.make<number, Cause.Done>(), Queue.end)
      const taken = yield* Fiber.await(yield* start(pipeline(Queue.take(queue))))
      expect([taken._tag === "Failure" && Cause.isDone(Cause.squash(taken.cause)), yield* breaker.state]).toEqual([
        true,
        "Closed"
      ])
    })
  )
})

it.effect("A cache lets a stream pass, and says so once", () =>
  Effect.gen(function* () {
    const { layer, lines } = captureLogs()
    const cache = yield* Caching.make({ ttl: "1 hour" })
    const twice = Effect.replicateEffect(
      Stream.runCollect(Stream.make(1, 2).pipe(Streams.protect(cache.with({ key: "k" })))),
      2
    )
    expect(yield* Effect.provide(twice, layer)).toEqual([
      [1, 2],
      [1, 2]
    ])
    expect(lines.map(({ message }) => message)).toEqual([expect.stringContaining("lets streams pass")])
  })
)

it.effect("Streams.protect names a bad argument", () =>
  Effect.gen(function* () {
    expect(yield* defectOf(() => Streams.protect(Bulkhead.make() as never))).toContain("`yield*` one that has state")
    expect(yield* defectOf(() => Streams.protect(retry, { idle: 0 }))).toContain("idle is 0")
  })
)

describe("As without protection, a source", () => {
  const produced = (...items: Array<number>) =>
    Stream.unwrap(
      Effect.gen(function* () {
        const queue = yield* Queue.unbounded<number, Cause.Done>()
        const offers = Effect.forEach(items, (item) => Effect.delay(Queue.offer(queue, item), 10))
        yield* Effect.forkChild(Effect.andThen(offers, Queue.end(queue)))
        return Stream.fromQueue(queue)
      })
    )
  const protections = [
    ["Retry", retry, {}],
    ["Timeout", Timeout.make(1000), {}],
    ["Hedging", Hedging.make({ delay: 1000 }), {}],
    ["idle", retry, { idle: 1000 }]
  ] as ReadonlyArray<readonly [string, Strategy.Strategy<unknown>, { idle: number }]>

  it.effect.each(protections)("keeps the fibers that it forks, under %s", ([, strategy, options]) =>
    Effect.gen(function* () {
      const both = Stream.concat(produced(1, 2), produced(3, 4))
      expect(yield* read(both.pipe(Streams.protect(strategy, options)))).toEqual([[1, 2, 3, 4], "ok", 40])
    })
  )

  it.effect.each(protections)("that is empty is closed with a success, under %s", ([, strategy, options]) =>
    Effect.gen(function* () {
      const exits: Array<string> = []
      const open = Effect.acquireRelease(Effect.succeed(Stream.empty), (_, exit) =>
        Effect.sync(() => exits.push(exit._tag))
      )
      yield* read(Stream.unwrap(open).pipe(Streams.protect(strategy, options)))
      expect(exits).toEqual(["Success"])
    })
  )

  it.effect.each(protections)("is interrupted before it is closed, under %s", ([, strategy, options]) =>
    Effect.gen(function* () {
      const steps: Array<string> = []
      const note = (step: string) => Effect.sync(() => steps.push(step))
      const hanging = Stream.concat(
        Stream.make(1),
        Stream.fromEffect(Effect.onInterrupt(Effect.never, () => note("pull")))
      )
      const stream = Stream.unwrap(Effect.acquireRelease(Effect.succeed(hanging), () => note("source")))
      const reader = yield* start(Stream.runDrain(stream.pipe(Streams.protect(strategy, options))))
      yield* Effect.andThen(tick(10), Fiber.interrupt(reader))
      expect(steps).toEqual(["pull", "source"])
    })
  )

  it.effect("fails with its own error, and is charged once, if Retry does not handle the break", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [
        Retry.make({ handle: ["Other"] }),
        CircuitBreaker.make({ consecutiveFailures: 1 }),
        RateLimiter.make({ limit: 1, window: "1 hour" })
      ])
      const stream = Stream.concat(Stream.make(1), cut).pipe(
        Streams.protect(pipeline, { resume: () => Stream.make(1) })
      )
      expect(yield* read(stream)).toEqual([[1], "Boom", 0])
    })
  )
})

it.effect("A silent stream's rejection says how long it waited", () =>
  Effect.gen(function* () {
    const silent = Stream.concat(Stream.make(1), Stream.never).pipe(Streams.protect(Timeout.make(5), { idle: 70 }))
    const fiber = yield* start(Effect.flip(Stream.runDrain(silent)))
    yield* tick(70)
    expect(millis((yield* Fiber.join(fiber)).timeout)).toBe(70)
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
