/** Client-side throttling by the ratio of calls offered to calls accepted. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { TimeCounts } from "../../algorithms/counts.ts"
import { type Step, whenDone } from "../../kernel/call.ts"
import { type Core, sourceOf } from "../../kernel/core.ts"
import { Throttled } from "../../kernel/errors.ts"
import type { Readings } from "../../kernel/observer.ts"
import * as Options from "../../kernel/options.ts"
import { rejection, report } from "../../kernel/report.ts"
import { now } from "../../kernel/time.ts"
import { verdictOf } from "../../kernel/verdict.ts"
import type { Given, Settings } from "./options.ts"

export class ThrottleCore implements Core {
  readonly kind = "throttle"
  readonly name: string
  options: Settings
  /** Calls offered, then calls accepted. One in flight is in neither, so a burst is not taken for refusals. */
  private counts: TimeCounts

  constructor({ name, ...given }: Given) {
    this.name = name ?? this.kind
    this.options = {
      ...given,
      multiplier: given.multiplier ?? 2,
      window: Options.millisOf(given.window ?? 10_000),
      minimumThroughput: given.minimumThroughput ?? 20,
      maxRejectionRatio: given.maxRejectionRatio ?? 0.95
    }
    this.counts = new TimeCounts(this.options.window)
  }

  probability(time: number): number {
    const { maxRejectionRatio, minimumThroughput, multiplier } = this.options
    const [offered, accepted] = this.counts.totals(time)
    if (offered < minimumThroughput) return 0
    return Math.min(maxRejectionRatio, Math.max(0, (offered - multiplier * accepted) / (offered + 1)))
  }

  readings(time: number): Readings {
    return { rejectionProbability: this.probability(time) }
  }

  atRest(time: number): boolean {
    return this.probability(time) === 0
  }

  retune(fresh: ThrottleCore): Core {
    if (fresh.options.window !== this.options.window) this.counts = fresh.counts
    this.options = fresh.options
    return this
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      call.observer?.watch(source, this)
      const send = (): Effect.Effect<unknown, unknown> =>
        whenDone(next(call), (exit) => {
          const verdict = verdictOf(this.options, exit)
          if (verdict !== "neither") this.counts.add(now(call.clock), 1, verdict === "success" ? 1 : 0, 0)
        })
      const probability = this.probability(now(call.clock))
      if (probability === 0) return send()
      return Effect.flatMap(Random.next, (random) => {
        if (random >= probability) return send()
        this.counts.add(now(call.clock), 1, 0, 0)
        const error = Effect.fail(rejection(Throttled, { source }))
        return report(call, source, this.options.onThrottled, () => ({ _tag: "Throttled", probability }), error)
      })
    }
  }
}
