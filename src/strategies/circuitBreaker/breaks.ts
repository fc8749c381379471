/** How long a circuit stays open. */
import * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { erased } from "../../kernel/call/ambient.ts"
import { shielded } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { returnedMillis } from "../../kernel/options.ts"
import { runAtOnce } from "../../kernel/runtime/fibers.ts"
import { type CircuitSettings, defaultBreak, type Health } from "./options.ts"
import { outsideTransaction } from "./state.ts"

type Step = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown, unknown>

/** The breaks from one trip until the circuit closes again. */
export class Breaks {
  private step: Step | undefined
  private last = defaultBreak

  /**
   * The next break. It is the previous one again if a Schedule has ended, or if the user's code fails, which is logged.
   * A Schedule that has to wait for its answer gives it to `late`.
   */
  next(
    option: NonNullable<CircuitSettings["breakDuration"]>,
    health: Health,
    failure: unknown,
    context: Context.Context<never>,
    source: Source,
    late: (millis: number) => void
  ): number {
    if (typeof option === "number") return option
    const compute = (): Effect.Effect<unknown> =>
      Effect.map(
        typeof option === "function" ? Effect.succeed(option(health, failure)) : this.pull(option, health),
        (input) => {
          this.last = Math.max(0, returnedMillis("CircuitBreaker", "breakDuration", input))
        }
      )
    const fiber = runAtOnce(outsideTransaction(context), shielded("breakDuration", source, compute))
    if (fiber.pollUnsafe() === undefined) fiber.addObserver(() => late(this.last))
    return this.last
  }

  private pull(schedule: Schedule.Schedule<unknown, unknown, never, unknown>, health: Health): Effect.Effect<unknown> {
    const step = this.step
      ? Effect.succeed(this.step)
      : Effect.map(Schedule.toStep(schedule), (made) => (this.step = made))
    const delay = Effect.gen(function* () {
      const [, delay] = yield* (yield* step)(yield* Clock.currentTimeMillis, health)
      return delay
    })
    return erased(Pull.catchDone(delay, () => Effect.succeed(this.last)))
  }
}
