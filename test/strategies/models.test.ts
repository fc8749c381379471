/** Random schedules of calls, costs, time steps and interruptions, against plain reference models. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Deferred, Effect, Fiber, Random } from "effect"
import { Bulkhead, CircuitBreaker, RateLimiter } from "effect-resilience"
import { Boom, millis, pendingSleeps, settle, start, statusOf, tick } from "../support/tools.ts"

const seeds = Array.from({ length: 12 }, (_, seed) => seed)
const int = Random.nextIntBetween

type Grant = readonly [time: number, cost: number]
interface Rule {
  readonly algorithm: "slidingWindow" | "fixedWindow" | "tokenBucket"
  readonly limit: number
  readonly window: number
}

const total = (grants: ReadonlyArray<Grant>) => grants.reduce((sum, [, cost]) => sum + cost, 0)

/** Each model works from the whole history of grants, with no state of its own. */
const allows = ({ algorithm, limit, window }: Rule, grants: ReadonlyArray<Grant>, now: number, cost: number) => {
  if (algorithm === "fixedWindow") {
    return total(grants.filter(([time]) => Math.floor(time / window) === Math.floor(now / window))) + cost <= limit
  }
  if (algorithm === "tokenBucket") {
    // No stretch of time may hold more than a full bucket and its refill.
    let since = cost
    return grants.toReversed().every(([time, taken]) => (since += taken) * window <= limit * (window + now - time))
  }
  const segments: Array<Array<Grant>> = []
  for (const grant of grants) {
    if (segments.length > 0 && grant[0] - segments.at(-1)![0]![0] < window / 10) segments.at(-1)!.push(grant)
    else segments.push([grant])
  }
  return total(segments.filter((segment) => segment.at(-1)![0] + window > now).flat()) + cost <= limit
}

/** A limiter that looks at its queue every millisecond. */
class LimiterModel {
  now = 0
  grants: Array<Grant> = []
  queue: Array<{ id: number; cost: number }> = []
  log: Array<string> = []
  rules: ReadonlyArray<Rule>
  constructor(rules: ReadonlyArray<Rule>) {
    this.rules = rules
  }
  fits(cost: number) {
    return this.rules.every((rule) => allows(rule, this.grants, this.now, cost))
  }
  serve() {
    while (this.queue.length > 0 && this.fits(this.queue[0]!.cost)) {
      const { cost, id } = this.queue.shift()!
      this.grants.push([this.now, cost])
      this.log.push(`${id} ok at ${this.now}`)
    }
  }
  advance(steps: number) {
    for (let i = 0; i < steps; i++) {
      this.now++
      this.serve()
    }
  }
  retryAfter(cost: number) {
    const future = Object.assign(new LimiterModel(this.rules), {
      now: this.now,
      grants: [...this.grants],
      queue: [...this.queue]
    })
    while (future.queue.length > 0 || !future.fits(cost)) future.advance(1)
    return future.now - this.now
  }
  call(id: number, cost: number, queueLimit: number) {
    const queued = this.queue.reduce((sum, waiter) => sum + waiter.cost, 0)
    if ((queued === 0 && this.fits(cost)) || queued + cost <= queueLimit) this.queue.push({ id, cost })
    else this.log.push(`${id} retry in ${this.retryAfter(cost)}`)
    this.serve()
  }
}

const sliding = { algorithm: "slidingWindow", limit: 5, window: 50 } as const
const fixed = { algorithm: "fixedWindow", limit: 4, window: 30 } as const
const bucket = { algorithm: "tokenBucket", limit: 6, window: 48 } as const

describe.each(
  [[sliding], [fixed], [bucket], [sliding, fixed, bucket]].map((limits) => ({
    limits,
    name: limits.map((rule) => rule.algorithm).join(" + ")
  }))
)("RateLimiter, $name,", ({ limits }) => {
  it.effect.each(seeds)("agrees with its model for seed %i", (seed) =>
    Effect.gen(function* () {
      const queueLimit = [0, 4, 12][seed % 3]!
      const limiter = yield* RateLimiter.make({ limits, queueLimit })
      const model = new LimiterModel(limits)
      const log: Array<string> = []
      const fibers: Array<Fiber.Fiber<unknown>> = []
      for (let step = 0; step < 200; step++) {
        const choice = yield* int(0, 9)
        if (choice < 5) {
          const [id, cost] = [fibers.length, yield* int(1, 4)]
          const call = Effect.matchEffect(limiter.acquire(cost), {
            onSuccess: () => Effect.map(Clock.currentTimeMillis, (time) => log.push(`${id} ok at ${time}`)),
            onFailure: ({ retryAfter }) => Effect.sync(() => log.push(`${id} retry in ${millis(retryAfter)}`))
          })
          fibers.push(yield* start(call))
          model.call(id, cost, queueLimit)
        } else if (choice === 5 && model.queue.length > 0) {
          const [gone] = model.queue.splice(yield* int(0, model.queue.length - 1), 1)
          yield* Fiber.interrupt(fibers[gone!.id]!)
          model.serve()
        } else {
          const pause = yield* int(1, choice === 9 ? 60 : 6)
          yield* tick(pause)
          model.advance(pause)
        }
      }
      yield* tick(1000)
      model.advance(1000)
      expect(log).toEqual(model.log)
      expect([log.some((line) => line.includes("retry")), yield* pendingSleeps]).toEqual([true, 0])
      expect((yield* limiter.stats).limits.map(({ available }) => available)).toEqual(limits.map(({ limit }) => limit))
      if (limits[0] !== sliding) return
      for (const [from] of model.grants) {
        expect(total(model.grants.filter(([time]) => time >= from && time < from + 50))).toBeLessThanOrEqual(5)
      }
    }).pipe(Random.withSeed(seed))
  )
})

describe.each(["oldestFirst", "newestFirst"] as const)("Bulkhead, %s,", (queueOrder) => {
  const priorities = ["low", "normal", "high", "critical"] as const

  it.effect.each(seeds)("agrees with its model for seed %i", (seed) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 4, queueLimit: 6, queueOrder })
      const calls: Array<{ id: number; cost: number; rank: number; state: string }> = []
      const real: Array<{ fiber: Fiber.Fiber<unknown, unknown>; started: () => boolean }> = []
      const all = (state: string) => calls.filter((call) => call.state === state)
      const line = () =>
        all("queued").sort((a, b) => b.rank - a.rank || (queueOrder === "oldestFirst" ? a.id - b.id : b.id - a.id))
      const permits = (some: typeof calls) => some.reduce((sum, { cost }) => sum + cost, 0)
      const serve = () => {
        while (line().length > 0 && permits(all("running")) + line()[0]!.cost <= 4) line()[0]!.state = "running"
      }
      for (let step = 0; step < 300; step++) {
        const live = [...all("running"), ...all("queued")]
        if (live.length === 0 || (yield* int(0, 9)) < 6) {
          const call = { id: calls.length, cost: yield* int(1, 3), rank: yield* int(0, 3), state: "queued" }
          let started = false
          const work = Effect.andThen(
            Effect.sync(() => (started = true)),
            Effect.never
          )
          real.push({
            fiber: yield* start(work.pipe(bulkhead.with({ cost: call.cost, priority: priorities[call.rank] }))),
            started: () => started
          })
          calls.push(call)
          if (line()[0] === call && permits(all("running")) + call.cost <= 4) call.state = "running"
          else if (permits(line().slice(0, line().indexOf(call) + 1)) > 6) call.state = "BulkheadRejected"
          while (permits(line()) > 6) line().at(-1)!.state = "BulkheadRejected"
        } else {
          const call = live[yield* int(0, live.length - 1)]!
          yield* Fiber.interrupt(real[call.id]!.fiber)
          yield* settle
          call.state = "interrupt"
        }
        serve()
        const states = real.map(({ fiber, started }) =>
          statusOf(fiber) === "running" && !started() ? "queued" : statusOf(fiber)
        )
        expect(states).toEqual(calls.map(({ state }) => state))
        expect(yield* bulkhead.stats).toMatchObject({ inUse: permits(all("running")), queued: permits(line()) })
      }
    }).pipe(Random.withSeed(seed))
  )
})

describe("CircuitBreaker", () => {
  it.effect.each(seeds)("agrees with its model for seed %i", (seed) =>
    Effect.gen(function* () {
      const probes = 1 + (seed % 3)
      const breaker = yield* CircuitBreaker.make({
        failureRatio: 0.5,
        minimumThroughput: 4,
        samplingDuration: 100,
        breakDuration: 20,
        probes,
        probeTimeout: 15
      })
      let [now, state, era, openedAt, passed] = [0, "Closed", 0, 0, 0]
      let sample: Array<{ at: number; failed: boolean }> = []
      const visited = new Set<string>()
      const moveTo = (next: string) => ([state, era, openedAt, passed, sample] = [next, era + 1, now, 0, []])
      const running: Array<{
        era: number
        at: number
        gate: Deferred.Deferred<void, Boom>
        fiber: Fiber.Fiber<void, unknown>
      }> = []
      const counts = (call: (typeof running)[number]) => call.era === era && (state === "Closed" || now - call.at < 15)

      for (let step = 0; step < 800; step++) {
        const choice = yield* int(0, 9)
        if (choice < 4) {
          const gate = yield* Deferred.make<void, Boom>()
          const fiber = yield* start(breaker(Deferred.await(gate)))
          if (state === "Open" && now - openedAt >= 20) moveTo("HalfOpen")
          if (state === "Closed" || (state === "HalfOpen" && running.filter(counts).length + passed < probes)) {
            expect(statusOf(fiber)).toBe("running")
            running.push({ era, at: now, gate, fiber })
          } else {
            const error = yield* Effect.flip(Fiber.join(fiber))
            expect(error._tag === "BrokenCircuit" && millis(error.retryAfter)).toBe(
              state === "Open" ? openedAt + 20 - now : 0
            )
          }
        } else if (choice < 8 && running.length > 0) {
          const call = running.splice(yield* int(0, running.length - 1), 1)[0]!
          const end = yield* Random.choice([
            "succeeds",
            "succeeds",
            "succeeds",
            "fails",
            "fails",
            "is interrupted"
          ] as const)
          yield* end === "succeeds"
            ? Deferred.succeed(call.gate, undefined)
            : end === "fails"
              ? Deferred.fail(call.gate, new Boom({}))
              : Fiber.interrupt(call.fiber)
          if (end !== "is interrupted" && counts(call) && state === "Closed") {
            sample = [...sample, { at: now, failed: end === "fails" }].filter(
              ({ at }) => Math.floor(now / 10) - Math.floor(at / 10) < 10
            )
            if (sample.length >= 4 && sample.filter(({ failed }) => failed).length * 2 >= sample.length) moveTo("Open")
          } else if (end === "succeeds" ? call.era === era : end === "fails" && counts(call)) {
            if (end === "fails") moveTo("Open")
            else if (++passed === probes) moveTo("Closed")
          }
        } else {
          const pause = yield* int(1, 10)
          yield* tick(pause)
          now += pause
        }
        expect(yield* breaker.state).toBe(state)
        visited.add(state)
      }
      expect(visited.size).toBe(3)
    }).pipe(Random.withSeed(seed))
  )
})
