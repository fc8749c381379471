/** Work that misbehaves by a script. */
import * as Effect from "effect/Effect"
import * as Opt from "../kernel/options.ts"

export interface Flaky<A, E = never, R = never> {
  /** Each run takes the next step of the script. */
  readonly effect: Effect.Effect<A, E, R>
  /** The runs so far. */
  readonly runs: Effect.Effect<number>
}

type Step = Effect.Effect<unknown, unknown, unknown>

const fromSteps = <A, E, R>(stepFor: (run: number) => Effect.Effect<A, E, R>): Flaky<A, E, R> => {
  let runs = 0
  return { effect: Effect.suspend(() => stepFor(runs++)), runs: Effect.sync(() => runs) }
}

const scriptSchema = Opt.struct(
  {},
  {
    steps: Opt.code(
      "a list of at least one Effect",
      (u) => Array.isArray(u) && u.length > 0 && u.every(Effect.isEffect)
    )
  }
)

/**
 * Work that runs the steps in turn, and then the last one for ever.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 * import { Flaky } from "effect-resilience/testing"
 *
 * const program = Effect.gen(function* () {
 *   const flaky = yield* Flaky.script([Effect.fail("busy"), Effect.succeed("done")])
 *   return yield* flaky.effect.pipe(Retry.make({ delay: 0 }))
 * })
 *
 * console.log(await Effect.runPromise(program)) // done
 * ```
 */
export const script = <const Steps extends readonly [Step, ...ReadonlyArray<Step>]>(
  steps: Steps
): Effect.Effect<Flaky<Effect.Success<Steps[number]>, Effect.Error<Steps[number]>, Effect.Services<Steps[number]>>> =>
  Effect.sync(() => {
    Opt.validate("Flaky.script", scriptSchema, { steps })
    // An element of the list has the union of the elements' types.
    return fromSteps((run) => steps[Math.min(run, steps.length - 1)] as never)
  })

const failingSchema = Opt.struct({}, { times: Opt.number({ min: 0, integer: true, infinite: true }) })

/**
 * Work that fails so many times, and then succeeds.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 * import { Flaky } from "effect-resilience/testing"
 *
 * const program = Effect.gen(function* () {
 *   const flaky = yield* Flaky.failing({ times: 2, error: "busy", value: "done" })
 *   yield* flaky.effect.pipe(Retry.make({ delay: 0 }))
 *   return yield* flaky.runs
 * })
 *
 * console.log(await Effect.runPromise(program)) // 3
 * ```
 */
export const failing = <A, E>({
  error,
  times,
  value
}: {
  readonly times: number
  readonly error: E
  readonly value: A
}): Effect.Effect<Flaky<A, E>> =>
  Effect.sync(() => {
    Opt.validate("Flaky.failing", failingSchema, { times })
    return fromSteps((run): Effect.Effect<A, E> => (run < times ? Effect.fail(error) : Effect.succeed(value)))
  })
