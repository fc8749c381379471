/** A pipeline links its parts once, and a `pipe` for each call. Nobody may be able to tell which of them ran. */
import { expect, it } from "@effect/vitest"
import { Cause, Clock, Duration, Effect, Exit, Fiber, Random } from "effect"
import {
  Bulkhead,
  CircuitBreaker,
  Execution,
  Fallback,
  Hedging,
  Pipeline,
  RateLimiter,
  Retry,
  type Strategy,
  Throttle,
  Timeout
} from "effect-resilience"
import { TestClock } from "effect/testing"
import { chooser } from "../../support/chooser.ts"
import { Boom, millis, pendingSleeps, start, tick } from "../../support/tools.ts"

type One = ReturnType<typeof chooser>["one"]
type AnyEffect = Effect.Effect<unknown, unknown>

interface Part {
  readonly strategy: Strategy.Strategy<unknown>
  readonly state: AnyEffect
}

const stateless = (strategy: Part["strategy"]) => Effect.succeed({ strategy, state: Effect.void })

const queue = (one: One) =>
  one({}, { queueLimit: 1 }, { queueLimit: 5 }, { maxWait: 45 }, { queueLimit: 5, queueOrder: "newestFirst" })

const kinds = {
  timeout: (name: string, one: One) =>
    stateless(Timeout.make({ name, duration: one(15, 40, 40, 90, 250), mode: one("wait", "wait", "wait", "abandon") })),
  retry: (name: string, one: One) =>
    stateless(Retry.make({ name, maxRetries: one(1, 3), delay: one(0, 10, 35), jitter: one("none", "full") })),
  hedging: (name: string, one: One) => stateless(Hedging.make({ name, maxHedges: one(1, 2), delay: one(0, 12, 50) })),
  fallback: (name: string, one: One) => {
    const substitute = one<AnyEffect>(Effect.succeed(name), Effect.delay(Effect.succeed(name), 30), Effect.fail(name))
    // Values and errors are unknown here, so it does not matter which a fallback adds or removes.
    return stateless(Fallback.make({ name, action: () => substitute }) as unknown as Part["strategy"])
  },
  breaker: (name: string, one: One) =>
    Effect.map(
      CircuitBreaker.make({ name, consecutiveFailures: one(1, 3), breakDuration: one(20, 100), probes: one(1, 2) }),
      (strategy) => ({ strategy, state: Effect.all([strategy.state, strategy.health]) })
    ),
  limiter: (name: string, one: One) => {
    const algorithm = one("slidingWindow", "fixedWindow", "tokenBucket")
    return Effect.map(
      RateLimiter.make({ name, algorithm, limit: one(1, 3), window: one(30, 120), ...queue(one) }),
      (strategy) => ({ strategy, state: strategy.stats })
    )
  },
  bulkhead: (name: string, one: One) =>
    Effect.map(Bulkhead.make({ name, limit: one(1, 2), ...queue(one) }), (strategy) => ({
      strategy,
      state: strategy.stats
    })),
  throttle: (name: string, one: One) =>
    Effect.map(Throttle.make({ name, minimumThroughput: one(1, 3) }), (strategy) => ({
      strategy,
      state: strategy.probability
    }))
}

/** Timeouts come up more often, so that many lists nest them. */
const drawParts = (one: One) =>
  Effect.forEach(Array(one(2, 3, 4, 5, 6)).keys(), (index): Effect.Effect<Part> => {
    const kind = one("timeout", "timeout", ...(Object.keys(kinds) as Array<keyof typeof kinds>))
    return kinds[kind](`${kind}${index}`, one)
  })

/** Leaves out the name of the pipeline, which is all that a rejection may differ in. */
const showError = (error: unknown): string => {
  if (typeof error !== "object") return JSON.stringify(error)
  const { _tag, id, reason, retryAfter, source } = error as Partial<Boom> & {
    readonly reason?: string
    readonly retryAfter?: Duration.Duration
    readonly source?: { readonly strategy: string }
  }
  return [_tag, id, source?.strategy, reason, millis(retryAfter)].filter((field) => field !== undefined).join(" ")
}

const show = (exit: Exit.Exit<unknown, unknown>): string => {
  if (Exit.isSuccess(exit)) return `ok ${JSON.stringify(exit.value)}`
  const reasons = exit.cause.reasons.map((reason) => {
    if (Cause.isFailReason(reason)) return `fail ${showError(reason.error)}`
    return Cause.isDieReason(reason) ? `die ${showError(reason.defect)}` : "interrupt"
  })
  return reasons.join(" + ")
}

type Note = (text: string) => Effect.Effect<unknown>

/** Each run of one caller's work draws how long it takes, how it ends and what its finalizer does. */
const drawWork = (caller: number, one: One, note: Note): AnyEffect => {
  let runs = 0
  return Effect.flatMap(Execution.current, ({ attempt, remaining }) => {
    const id = runs++
    const name = `work ${caller}.${id}`
    const [ok, fail] = [Effect.succeed(name), Effect.fail(new Boom({ id }))]
    const outcome = one<AnyEffect>(ok, ok, fail, fail, fail, Effect.die(name), Effect.never, Effect.never)
    const body = one(outcome, Effect.delay(outcome, 5), Effect.delay(outcome, 40), Effect.delay(outcome, 70))
    const [slow, dying] = [Effect.sleep(one(10, 60)), Effect.die(`finalizer of ${name}`)]
    const finalizer = one(Effect.void, Effect.void, Effect.void, slow, dying, Effect.andThen(slow, dying))
    return note(`${name} starts as attempt ${attempt} with ${millis(remaining)} ms left`).pipe(
      Effect.andThen(body),
      Effect.onExit((exit) => Effect.andThen(note(`${name} is finalized after ${show(exit)}`), finalizer)),
      Effect.ensuring(note(`${name} is over`))
    )
  })
}

type Join = (strategies: Array<Part["strategy"]>) => Effect.Effect<(work: AnyEffect) => AnyEffect, unknown>

const inPipe: Join = (strategies) =>
  Effect.succeed((work) => strategies.reduce((inner, strategy) => strategy(inner), work))
const inPipeline: Join = (strategies) => Pipeline.make("p", strategies)

/** All that the callers, the work and an operator see of one scenario, in order. */
const history = (seed: number, join: Join) =>
  Effect.gen(function* () {
    const { one } = chooser(seed)
    const parts = yield* drawParts(one)
    const protect = yield* join(parts.map(({ strategy }) => strategy))
    const lines = [parts.map(({ strategy }) => strategy.name).join(", ")]
    const note: Note = (text) => Effect.map(Clock.currentTimeMillis, (time) => lines.push(`${time}: ${text}`))
    const noteStates = Effect.gen(function* () {
      for (const { state, strategy } of parts) yield* note(`${strategy.name} has ${JSON.stringify(yield* state)}`)
      yield* note(`${yield* pendingSleeps} timers are left`)
    })

    const call = Effect.fnUntraced(function* (caller: number) {
      const own = chooser(1000 * (seed + 1) + caller).one
      // Even a patient caller leaves in the end, since work may hang with no timeout around it.
      const [arrival, patience] = [own(0, 0, 10, 55, 130), own(0, 20, 40, 110, 2000, 2000, 2000, 2000)]
      yield* Effect.sleep(arrival)
      const work = protect(drawWork(caller, own, note))
      const fiber = yield* start(Effect.onExit(work, (exit) => note(`caller ${caller} gets ${show(exit)}`)))
      yield* Effect.timeoutOption(Fiber.await(fiber), patience)
      yield* Fiber.interrupt(fiber)
    })

    const callers = Effect.forEach(Array(one(1, 3, 5)).keys(), call, { concurrency: "unbounded" })
    const fiber = yield* start(Effect.andThen(callers, noteStates))
    yield* tick(5000)
    expect(fiber.pollUnsafe(), `the callers of seed ${seed}`).toEqual(Exit.void)
    yield* noteStates
    return lines
  }).pipe(Random.withSeed(seed), Effect.provide(TestClock.layer()))

it.live.each(Array.from({ length: 600 }, (_, seed) => seed))(
  "A pipeline has the exits, times, finalizers and permits of its parts in a pipe, for seed %i",
  (seed) =>
    Effect.gen(function* () {
      expect(yield* history(seed, inPipeline)).toEqual(yield* history(seed, inPipe))
    })
)
