/**
 * Calls and streams through a pipeline of every strategy, with chaos and random interruption, on the live clock:
 * `npm run soak [-- calls seed]`. It fails unless everything is accounted for afterwards.
 */
import assert from "node:assert/strict"
import { Cause, Effect, Exit, Fiber, Metric, Random, type Scope, Stream } from "effect"
import {
  Balancer,
  Budget,
  Bulkhead,
  Caching,
  Chaos,
  CircuitBreaker,
  Fallback,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  type RateLimiterRejected,
  Retry,
  type Strategy,
  Streams,
  Telemetry,
  Throttle,
  Timeout
} from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { Pacing } from "effect-resilience/http"

const calls = Number(process.argv[2] ?? 1_000_000)
const seed = process.argv[3] ?? "soak"
const callers = 200

const heap = () => (globalThis.gc!(), process.memoryUsage().heapUsed / 1e6)

const liveFibers = Effect.map(Metric.snapshot, (metrics) => {
  const gauge = metrics.find(({ id }) => id === "child_fibers_active")
  assert.equal(gauge?.type, "Gauge")
  return Number(gauge.state.value)
})

const program = Effect.gen(function* () {
  const budget = yield* Budget.make()
  const queue = { queueLimit: 40, maxWait: 30 }
  const bulkhead = yield* Bulkhead.make({ limit: 60, fair: true, ...queue })
  const adaptive = yield* Bulkhead.adaptive({ min: 40, ...queue, queueOrder: "newestFirst" })
  const limiter = yield* RateLimiter.make({
    ...queue,
    limits: [
      { limit: 400, window: 20 },
      { algorithm: "tokenBucket", limit: 15_000, window: 1000, burst: 100 }
    ]
  })
  const breaker = yield* CircuitBreaker.make({
    consecutiveFailures: 3,
    breakDuration: 2,
    probes: 3,
    probeFailures: 1,
    onOpened: () => Effect.yieldNow
  })
  const keyed = yield* Keyed.make(() => Bulkhead.make({ limit: 2, queueLimit: 1 }), { maxKeys: 500, idleAfter: 20 })
  // Chaos and streams give values that are no responses. Pacing lets those pass, though its type does not.
  const pacing = (yield* Pacing.make({ maxKeys: 500 })) as unknown as Strategy.Strategy<RateLimiterRejected>
  const targets = ["a", "b", { name: "c", tier: 1 }]
  const balancer = yield* Balancer.make({
    targets,
    each: ({ name }) => Bulkhead.make({ limit: name === "a" ? 3 : 200 })
  })
  const pipeline = yield* Pipeline.make("soak", [
    Chaos.fault({ rate: 0.08, error: { _tag: "Injected" } }),
    Chaos.result({ rate: 0.02, value: -1 }),
    Chaos.latency({ rate: 0.02, delay: 60 }),
    Chaos.behavior({ rate: 0.005, action: () => Effect.die("injected") }),
    Timeout.make(40),
    adaptive,
    breaker,
    Throttle.make({ multiplier: 1.1 }),
    pacing,
    limiter,
    keyed,
    balancer,
    Hedging.adaptive({ budget }),
    Retry.make({ delay: 1, budget, scopePerAttempt: true, handleResult: (value) => value === -1 }),
    bulkhead,
    Hedging.make({ delay: 25, scopePerAttempt: true }),
    Caching.make({ ttl: 20, staleWhileRevalidate: 20, staleIfError: 50, maxEntries: 300 }),
    Timeout.make({ duration: 90, mode: "abandon", discard: () => {} }),
    Fallback.make({ handle: ["Throttled"], action: () => Effect.succeed(0) })
  ])

  const settled = new Uint8Array(calls)
  const endings = new Map<string, number>()
  const heaps: Array<number> = []
  let [next, working, held, streamed] = [0, 0, 0, 0]
  const answer = { status: 200, headers: { ratelimit: '"q";r=100000;t=1' } }
  const work = Effect.acquireUseRelease(
    Effect.sync(() => working++),
    () =>
      Effect.flatMap(Random.next, (random) =>
        Effect.as(random < 0.7 ? Effect.replicateEffect(Effect.yieldNow, 3) : Effect.sleep(1), answer)
      ),
    () => Effect.sync(() => working--)
  )
  const hold = Effect.acquireRelease(
    Effect.sync(() => held++),
    () => Effect.sync(() => held--)
  )

  // Three items, which may break off after any.
  const itemsAfter = (last: number): Stream.Stream<number, { readonly _tag: string }> =>
    Stream.fromIterable([1, 2, 3].slice(last), { chunkSize: 1 }).pipe(
      Stream.tap(() =>
        Effect.flatMap(Effect.andThen(work, Random.next), (random) =>
          random < 0.05 ? Effect.fail({ _tag: "Injected" }) : Effect.void
        )
      ),
      (items) => Stream.unwrap(Effect.as(hold, items))
    )

  const oneCall = Effect.fnUntraced(function* (id: number) {
    if (id > 0 && id % (calls / 10) === 0) heaps.push(heap())
    if (id % 500 === 0) yield* balancer.update([...targets, `passing ${id}`])
    const priority = yield* Random.choice(["low", "normal", "high", "critical"] as const)
    const options = {
      key: yield* Random.nextIntBetween(0, 5000),
      cost: yield* Random.nextIntBetween(1, 2),
      priority,
      actualCost: () => id % 3
    }
    // Every tenth call is a stream, whose reader may leave early. A cache would let it pass, so it has no key.
    const call: Effect.Effect<unknown, unknown, Scope.Scope> =
      id % 10 === 0
        ? itemsAfter(0).pipe(
            Streams.protect(pipeline.with({ priority }), { idle: 50, resume: (last) => itemsAfter(Math.max(0, last)) }),
            Stream.take(id % 20 === 0 ? 2 : 3),
            Stream.runForEach(() => Effect.sync(() => streamed++))
          )
        : pipeline.with(options)(Effect.andThen(hold, work))
    const fiber = yield* Effect.forkChild(
      Effect.onExit(Effect.scoped(call), () => Effect.sync(() => settled[id]!++)),
      { startImmediately: true }
    )
    if ((yield* Random.next) < 0.15) {
      for (let turns = yield* Random.nextIntBetween(0, 3); turns > 0; turns--) yield* Effect.yieldNow
      yield* Fiber.interrupt(fiber)
    }
    const exit = yield* Fiber.await(fiber)
    const ending = Exit.isSuccess(exit)
      ? "success"
      : Cause.hasInterruptsOnly(exit.cause)
        ? "interrupted"
        : ((Cause.squash(exit.cause) as { _tag?: string })._tag ?? String(Cause.squash(exit.cause)))
    // A fallback cannot stand in for the rest of a stream, so only there may the throttle's rejection come through.
    const counted = ending === "Throttled" && id % 10 === 0 ? "Throttled stream" : ending
    endings.set(counted, (endings.get(counted) ?? 0) + 1)
    // Without a pause, instant rejections would use up the calls before any work is done.
    if (ending !== "success") yield* Effect.sleep(2)
  })

  // The gauge appears with the first fiber.
  yield* Fiber.join(yield* Effect.forkChild(Effect.void))
  const fibersBefore = yield* liveFibers
  const caller = Effect.whileLoop({ while: () => next < calls, body: () => oneCall(next++), step: () => {} })
  yield* Effect.replicateEffect(caller, callers, { concurrency: callers })
  // Long enough for the last refresh in the background, and for the limiter to refill.
  yield* Effect.sleep(1000)
  heaps.push(heap())

  console.log(`${calls} calls:`, Object.fromEntries([...endings].toSorted(([, a], [, b]) => b - a)))
  console.log(`Heap after each tenth, in MB: ${heaps.map((each) => each.toFixed(1)).join(" ")}`)
  assert.ok(
    settled.every((count) => count === 1),
    "each call settles exactly once"
  )
  assert.ok(
    (yield* balancer.stats).every(({ inFlight }) => inFlight === 0),
    "no target is left busy"
  )
  const known = [
    "success",
    "interrupted",
    "injected",
    "Injected",
    "TimeoutRejected",
    "BrokenCircuit",
    "BulkheadRejected",
    "RateLimiterRejected",
    "Throttled stream"
  ]
  assert.deepEqual(
    [...endings.keys()].filter((ending) => !known.includes(ending)),
    [],
    "no call ends in a way of its own"
  )
  // On a slow machine fewer calls are still running when their interruption comes, so that bound is low.
  assert.ok(endings.get("success")! > calls / 10 && endings.get("interrupted")! > calls / 10_000, "it was put to work")
  assert.ok(streamed > calls / 200, "streams were read")
  assert.deepEqual(
    [working, held, yield* keyed.size, (yield* limiter.stats).queued, (yield* limiter.stats).available],
    [0, 0, 0, 0, 100]
  )
  for (const { inUse, queued } of [yield* bulkhead.stats, yield* adaptive.stats])
    assert.deepEqual([inUse, queued], [0, 0])
  yield* Effect.replicateEffect(breaker(Effect.void), 3)
  assert.equal(yield* breaker.state, "Closed", "no probe slot is lost")
  assert.equal(yield* liveFibers, fibersBefore, "no fiber is left")
  assert.ok(Math.max(...heaps) < heaps[0]! + 10, "the heap stays within 10 MB of where it was after the first tenth")
})

await Effect.runPromise(
  program.pipe(
    Random.withSeed(seed),
    Effect.provide([
      Telemetry.layer({ logs: false, spans: false }),
      Admin.make({ authorize: () => false }).layer,
      Metric.enableRuntimeMetricsLayer
    ])
  )
)
await new Promise((resolve) => setImmediate(resolve))
assert.deepEqual(
  process.getActiveResourcesInfo().filter((kind) => kind === "Timeout"),
  [],
  "no timer is left"
)
console.log("Everything is accounted for.")
