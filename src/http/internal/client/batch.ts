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
import { retryAfterOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import { notesOn } from "../attempt/notes.ts"
import { isQuotaRefusal, isShed, isTransient, outcomeOf, replyIn, responseIn, waitAskedBy } from "../attempt/replies.ts"
import { sendingOf } from "./sending.ts"

const firstPause = 200
const pacedPause = 1000
const longestPause = 30_000

/** One for each key. */
export class Patience implements Core {
  readonly kind = "patience"
  readonly name = "batch"
  readonly options = {}
  /** Since when the server has refused everything without naming a time. */
  private refusingSince = Infinity

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const attempt = (call: Call, waits: number): AnyEffect =>
      Effect.flatMap(Effect.exit(Effect.suspend(() => next(call))), (exit) => {
        const outcome = outcomeOf(exit)
        const asked = this.waitAfter(call, outcome)
        if (asked === undefined) return exit
        const time = now(call.clock)
        const response = responseIn(outcome)
        if (response !== undefined) this.refusingSince = asked > 0 ? Infinity : Math.min(this.refusingSince, time)
        // Pacing holds the call for as long as it takes. Without it, the call backs off by itself.
        const longest = response === undefined || notesOn(response).heldFor !== undefined ? pacedPause : longestPause
        return Effect.flatMap(Random.next, (random) => {
          const wait = asked > 0 ? asked : Math.min(firstPause * 2 ** waits, longest) * (0.5 + random / 2)
          const { exchange } = sendingOf(call)
          exchange.hopeless = time - this.refusingSince >= longestRefusal || time + wait >= deadlineOf(call)
          if (exchange.hopeless) return exit
          return Effect.flatMap(this.pause(call, source, exit, wait), () => attempt(call, waits + 1))
        })
      })
    return (call) => attempt(call, 0)
  }

  retune(): Core {
    return this
  }

  /** The wait that an outcome names, 0 if it names none, or `undefined` if waiting is not the answer to it. */
  private waitAfter(call: Call, outcome: unknown): number | undefined {
    if (tagOf(outcome) === "BrokenCircuit") return retryAfterOf(outcome)
    const reply = replyIn(outcome)
    if (reply === undefined) return undefined
    if (!isQuotaRefusal(reply) && !isShed(reply)) return void (this.refusingSince = Infinity)
    const again = isTransient(reply) && sendingOf(call).exchange.maySend
    return again ? waitAskedBy(reply, call.clock.currentTimeMillisUnsafe()) : undefined
  }

  private pause(call: Call, source: Source, exit: Exit.Exit<unknown, unknown>, millis: number): Effect.Effect<void> {
    const delay = Duration.millis(millis)
    if (exit._tag === "Success") {
      tell(call, source, { _tag: "Retry", attempt: call.attempt, outcome: Result.succeed(exit.value), delay })
    }
    return Effect.andThen(sendingOf(call).exchange.setAside(exit), Effect.sleep(delay))
  }
}
