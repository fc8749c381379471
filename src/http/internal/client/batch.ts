/** The part of the batch preset that waits out an open circuit or a refusal for quota, at no cost in retries, for as long as the job gets on. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as Result from "effect/Result"
import { longPause } from "../../../algorithms/quota/probes.ts"
import { longestRefusal } from "../../../algorithms/quota/silentRate.ts"
import { type AnyEffect, deadlineOf } from "../../../kernel/call/ambient.ts"
import { type Call, derive, type Step } from "../../../kernel/call/call.ts"
import { tell } from "../../../kernel/call/report.ts"
import type { Any } from "../../../kernel/call/types.ts"
import type { Source } from "../../../kernel/errors/errors.ts"
import { tagOf } from "../../../kernel/errors/tags.ts"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import type { Attempt } from "../attempt/attempt.ts"
import { exchangeOf } from "../attempt/outgoing.ts"

const rules = {
  /**
   * A refused call backs off from the first to the longest, or to `paced` if pacing holds it for as long as it takes. One that
   * waits for a circuit does so more slowly, since it adds no load.
   */
  pause: { first: 200, paced: 1000, longest: 30_000, forEachWait: 100 },
  /** A call that is refused this often, while others are served, can never pass. */
  mostRefusals: 80
} as const

/** What one call has met so far. */
interface Tries {
  waits: number
  refusals: number
  /** When it was first refused. */
  since: number
}

const waitAfter = ({ pacing, refusal, wait }: Attempt, waits: number, random: number): number => {
  const { first, forEachWait, longest, paced } = rules.pause
  const jitter = 0.5 + random / 2
  if (refusal === "local") return Math.max(wait, Math.min(first + forEachWait * waits, longest) * jitter)
  // The rest of a long pause is spent in pacing's queue, which hears if it ends early. After a fault, the call finds out itself.
  if (wait > 0) return pacing === "limiting" || refusal === undefined ? Math.min(wait, longPause) : wait
  return Math.min(first * 2 ** waits, pacing === undefined ? longest : paced) * jitter
}

/** One for each key. */
export class WaitOut implements Core {
  readonly kind = "waitOut"
  readonly name = "batch"
  readonly options = {}
  /** Since when the server has refused everything without naming a time. */
  private refusingSince = Infinity
  private servedAt = -Infinity

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      const inner = this.unhurried(call)
      const tries: Tries = { waits: 0, refusals: 0, since: Infinity }
      const run = (): AnyEffect =>
        Effect.flatMap(Effect.exit(Effect.suspend(() => next(inner))), (exit) => {
          const attempt = exchangeOf(call).recordOf(outcomeOf(exit))
          if (!this.hear(call, attempt, tries)) return exit
          return Effect.flatMap(Random.next, (random) => {
            const wait = waitAfter(attempt, tries.waits++, random)
            attempt.isFinal = this.isHopeless(call, tries, Math.max(wait, attempt.wait))
            return attempt.isFinal ? exit : Effect.flatMap(this.pause(call, source, exit, wait), run)
          })
        })
      return run()
    }
  }

  present(): Any {
    return toStrategy<Any>(this)
  }

  retune(): Core {
    return this
  }

  /** The preset's total timeout starts again whenever a call is served. So no queue must go by it, and turn a call away. */
  private unhurried(call: Call): Call {
    const { deadline } = call
    const { stallsAfter } = exchangeOf(call)
    if (deadline === undefined || stallsAfter === Infinity) return call
    deadline.renew = () => void (deadline.at = Math.max(deadline.at, this.servedAt + stallsAfter))
    return Object.assign(derive(call), { deadline: deadline.outer })
  }

  /** Returns whether the attempt is one to wait out. */
  private hear(call: Call, attempt: Attempt, tries: Tries): boolean {
    const { refusal, reply } = attempt
    const time = now(call.clock)
    const isRefused = refusal === "quota" || refusal === "shed"
    if (isRefused) {
      this.refusingSince = attempt.wait > 0 ? Infinity : Math.min(this.refusingSince, time)
      tries.refusals++
      tries.since = Math.min(tries.since, time)
    } else if (reply !== undefined) {
      this.refusingSince = Infinity
      if (!attempt.transient) this.servedAt = time
    }
    call.deadline?.renew?.()
    const isPaused = reply !== undefined && attempt.wait > longPause
    return isRefused || isPaused
      ? attempt.transient && exchangeOf(call).maySend
      : tagOf(attempt.outcome) === "BrokenCircuit"
  }

  private isHopeless(call: Call, { refusals, since }: Tries, wait: number): boolean {
    const time = now(call.clock)
    const neverPasses = refusals >= rules.mostRefusals && this.servedAt > since
    const { arrivedAt, stallsAfter } = exchangeOf(call)
    const endsAt = Math.min(deadlineOf(call), Math.max(arrivedAt, this.servedAt) + stallsAfter)
    return neverPasses || time - this.refusingSince >= longestRefusal || time + wait >= endsAt
  }

  private pause(call: Call, source: Source, exit: Exit.Exit<unknown, unknown>, millis: number): Effect.Effect<void> {
    const delay = Duration.millis(millis)
    if (exit._tag === "Success") {
      tell(call, source, { _tag: "Retry", attempt: call.attempt, outcome: Result.succeed(exit.value), delay })
    }
    return Effect.andThen(exchangeOf(call).setAside(exit), Effect.sleep(delay))
  }
}
