/**
 * A fiber can be interrupted wherever it yields. A small `MaxOpsBeforeYield` makes it yield every few steps, and each
 * budget moves those gaps, so sweeping the budget and the moment of interruption reaches every step.
 */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Scheduler, Stream } from "effect"
import {
  Balancer,
  Bulkhead,
  Caching,
  CircuitBreaker,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  type Strategy,
  Streams,
  Telemetry,
  Throttle,
  Timeout
} from "effect-resilience"
import { boom, endOf, pendingSleeps, statusOf, tick } from "../../support/tools.ts"

interface Subject {
  readonly strategy: (work: Effect.Effect<unknown, unknown>) => Effect.Effect<unknown, unknown>
  /** What must hold once every caller has ended. */
  readonly whole: Effect.Effect<unknown>
}

const bulkhead = (make: Effect.Effect<Bulkhead.Bulkhead>) =>
  Effect.map(make, (strategy) => ({
    strategy,
    whole: Effect.map(strategy.stats, (stats) => expect(stats).toEqual({ limit: 1, inUse: 0, available: 1, queued: 0 }))
  }))

const stateless = (strategy: Strategy.Strategy<unknown>) => Effect.succeed({ strategy, whole: Effect.void })

const subjects: Record<string, Effect.Effect<Subject>> = {
  bulkhead: bulkhead(Bulkhead.make({ limit: 1, queueLimit: 2 })),
  "bulkhead with maxWait": bulkhead(Bulkhead.make({ limit: 1, queueLimit: 1, maxWait: 5, queueOrder: "newestFirst" })),
  "adaptive bulkhead": bulkhead(Bulkhead.adaptive({ max: 1, queueLimit: 2 })),
  "rate limiter": Effect.map(RateLimiter.make({ limit: 1, window: 2, queueLimit: 2, maxWait: 50 }), (strategy) => ({
    strategy,
    whole: Effect.map(strategy.stats, (stats) => expect(stats).toMatchObject({ available: 1, queued: 0 }))
  })),
  "half-open breaker": Effect.gen(function* () {
    const strategy = yield* CircuitBreaker.make({
      consecutiveFailures: 1,
      breakDuration: 1,
      onHalfOpened: () => Effect.yieldNow
    })
    yield* Effect.andThen(Effect.flip(strategy(boom)).pipe(Effect.orDie), tick(1))
    const probe = Effect.all([endOf(strategy(Effect.void)), strategy.state])
    return { strategy, whole: Effect.map(probe, (seen) => expect(seen).toEqual(["ok", "Closed"])) }
  }),
  cache: Effect.map(Caching.make({ ttl: 1 }), (cache) => {
    const strategy = cache.with({ key: "k" })
    return { strategy, whole: Effect.map(strategy(Effect.succeed("new")), (value) => expect(value).toBe("new")) }
  }),
  "limiter that refunds": Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ limit: 3, window: 1e9 })
    const breaker = yield* Effect.tap(CircuitBreaker.make(), (made) => made.openFor(1e9))
    // A call that is interrupted before it is refused keeps its permit.
    const whole = Effect.map(limiter.stats, ({ available }) => expect([2, 3]).toContain(available))
    return { strategy: yield* Pipeline.make("p", [breaker, limiter]), whole }
  }),
  "observing breaker with hooks": Effect.gen(function* () {
    const hooks = { onHalfOpened: () => Effect.yieldNow, onClosed: () => Effect.yieldNow }
    const strategy = yield* CircuitBreaker.make({ mode: "observe", probes: 2, probeFailures: 1, ...hooks })
    yield* Effect.andThen(strategy.openFor(1), tick(1))
    const closed = Effect.andThen(Effect.replicateEffect(endOf(strategy(Effect.void)), 2), strategy.state)
    return { strategy, whole: Effect.map(closed, (state) => expect(state).toBe("Closed")) }
  }),
  keyed: Effect.map(
    Keyed.make(() => Effect.andThen(Effect.yieldNow, Bulkhead.make({ limit: 1, queueLimit: 2 })), { idleAfter: 1 }),
    (strategy) => ({ strategy, whole: Effect.map(strategy.size, (size) => expect(size).toBe(0)) })
  ),
  "stream that resumes": Effect.gen(function* () {
    const permits = yield* Bulkhead.make({ limit: 1, queueLimit: 9 })
    const pipeline = yield* Pipeline.make("p", [
      permits,
      CircuitBreaker.make(),
      Timeout.make(1e6),
      Hedging.make({ delay: 0 }),
      Retry.make({ delay: 0 })
    ])
    let open = 0
    const connect = Effect.acquireRelease(
      Effect.sync(() => open++),
      () => Effect.sync(() => open--)
    )
    const strategy: Subject["strategy"] = (work) => {
      const item = Stream.unwrap(Effect.as(connect, Stream.fromEffect(work)))
      return Stream.runDrain(
        Stream.concat(item, Stream.fromEffect(boom)).pipe(Streams.protect(pipeline, { idle: 1e6, resume: () => item }))
      )
    }
    return {
      strategy,
      whole: Effect.map(permits.stats, ({ inUse, queued }) => expect([inUse, queued, open]).toEqual([0, 0, 0]))
    }
  }),
  balancer: Effect.gen(function* () {
    const permits = yield* Bulkhead.make({ limit: 1, queueLimit: 2 })
    const targets = ["refuses", { name: "serves", tier: 1 }]
    const balancer = yield* Balancer.make({ targets, each: () => permits })
    const whole = Effect.map(Effect.all([balancer.stats, permits.stats]), ([all, { inUse }]) =>
      expect([inUse, ...all.map(({ inFlight }) => inFlight)]).toEqual([0, 0, 0])
    )
    const refused = Effect.andThen(Effect.yieldNow, Effect.fail({ code: "ECONNREFUSED" }))
    return { strategy: (work) => balancer.use((name) => (name === "refuses" ? refused : work)), whole }
  }),
  throttle: Effect.flatMap(Throttle.make(), stateless),
  "adaptive hedging": Effect.flatMap(Hedging.adaptive({ delay: 0 }), stateless),
  timeout: stateless(Timeout.make(1e6)),
  hedging: stateless(Hedging.make({ delay: 1, maxHedges: 2 })),
  pipeline: Effect.gen(function* () {
    const { strategy, whole } = yield* bulkhead(Bulkhead.make({ limit: 1, queueLimit: 9 }))
    return {
      strategy: yield* Pipeline.make("p", [
        strategy,
        Timeout.make(1e6),
        Hedging.make({ delay: 0 }),
        Retry.make(),
        Timeout.make(1e6)
      ]),
      whole
    }
  })
}

const budgets = Array.from({ length: 62 }, (_, i) => i + 3)

describe.each(Object.entries(subjects))("A %s", (name, make) => {
  /** Says whether the victim was still running when its moment came. */
  const round = (budget: number, victim: number, moment: number) =>
    Effect.gen(function* () {
      const { strategy, whole } = yield* make
      let working = 0
      const work = Effect.acquireUseRelease(
        Effect.sync(() => working++),
        () => Effect.yieldNow,
        () => Effect.sync(() => working--)
      )
      const call = Effect.provideService(strategy(work), Scheduler.MaxOpsBeforeYield, budget)
      const fibers = yield* Effect.replicateEffect(Effect.forkChild(call), 3)
      for (let i = 0; i < moment; i++) yield* name === "rate limiter" && i % 4 === 3 ? tick(1) : Effect.yieldNow
      const hit = statusOf(fibers[victim]!) === "running"
      yield* Fiber.interrupt(fibers[victim]!)
      for (let i = 0; i < 500 && fibers.some((fiber) => statusOf(fiber) === "running"); i++) yield* tick(1)
      yield* tick(10)

      const others = fibers.filter((_, index) => index !== victim).map(statusOf)
      const allowed = ["ok", "BrokenCircuit", ...(name.includes("maxWait") ? ["BulkheadRejected"] : [])]
      expect([others.filter((status) => !allowed.includes(status)), working, yield* pendingSleeps]).toEqual([[], 0, 0])
      yield* whole
      return hit
    })

  it.effect("is whole after an interruption at any step", () =>
    Effect.gen(function* () {
      let rounds = 0
      for (const budget of name.includes("stream") ? [7, 12, 19, 31] : budgets) {
        for (const victim of [0, 1]) for (let moment = 0; yield* round(budget, victim, moment); moment++) rounds++
      }
      expect(rounds).toBeGreaterThan(2 * budgets.length)
    }).pipe(
      Effect.provide(
        name === "pipeline"
          ? Telemetry.layer({ logs: false })
          : Telemetry.layer({ logs: false, metrics: false, spans: false })
      )
    )
  )
})
