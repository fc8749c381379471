/** The part of the batch preset that waits out an open circuit or a refusal for quota, at no cost in retries. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as Result from "effect/Result"
import { longestRefusal } from "../../../algorithms/quota/silentRate.ts"
import { type AnyEffect, deadlineOf } from "../../../kernel/call/ambient.ts"
import type { Call, Step } from "../../../kernel/call/call.ts"
import { tell } from "../../../kernel/call/report.ts"
import type { Source } from "../../../kernel/errors/errors.ts"
import { tagOf } from "../../../kernel/errors/tags.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import { exchangeOf } from "../attempt/outgoing.ts"
import { outcomeOf } from "../attempt/replies.ts"

const firstPause = 200
const pacedPause = 1000
const longestPause = 30_000

/** One for each key. */
export class WaitOut implements Core {
  readonly kind = "waitOut"
  readonly name = "batch"
  readonly options = {}
  /** Since when the server has refused everything without naming a time. */
  private refusingSince = Infinity

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const run = (call: Call, waits: number): AnyEffect =>
      Effect.flatMap(Effect.exit(Effect.suspend(() => next(call))), (exit) => {
        const exchange = exchangeOf(call)
        const attempt = exchange.recordOf(outcomeOf(exit))
        const { refusal, reply, wait: asked } = attempt
        const isRefused = refusal === "quota" || refusal === "shed"
        if (reply !== undefined && !isRefused) this.refusingSince = Infinity
        if (!(isRefused ? attempt.transient && exchange.maySend : tagOf(attempt.outcome) === "BrokenCircuit"))
          return exit
        const time = now(call.clock)
        if (isRefused) this.refusingSince = asked > 0 ? Infinity : Math.min(this.refusingSince, time)
        // Pacing holds the call for as long as it takes. Without it, the call backs off by itself.
        const longest = isRefused && attempt.pacing === undefined ? longestPause : pacedPause
        return Effect.flatMap(Random.next, (random) => {
          const wait = asked > 0 ? asked : Math.min(firstPause * 2 ** waits, longest) * (0.5 + random / 2)
          attempt.isFinal = time - this.refusingSince >= longestRefusal || time + wait >= deadlineOf(call)
          return attempt.isFinal
            ? exit
            : Effect.flatMap(this.pause(call, source, exit, wait), () => run(call, waits + 1))
        })
      })
    return (call) => run(call, 0)
  }

  retune(): Core {
    return this
  }

  private pause(call: Call, source: Source, exit: Exit.Exit<unknown, unknown>, millis: number): Effect.Effect<void> {
    const delay = Duration.millis(millis)
    if (exit._tag === "Success") {
      tell(call, source, { _tag: "Retry", attempt: call.attempt, outcome: Result.succeed(exit.value), delay })
    }
    return Effect.andThen(exchangeOf(call).setAside(exit), Effect.sleep(delay))
  }
}
