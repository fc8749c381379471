/** Random schedules of calls, costs, time steps and interruptions, against a plain reference model. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Random } from "effect"
import { RateLimiter } from "effect-resilience"
import { millis, pendingSleeps, start, tick } from "../../support/tools.ts"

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
