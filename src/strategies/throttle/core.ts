/** Client-side throttling by the ratio of calls offered to calls accepted. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { Throttling } from "../../algorithms/throttling.ts"
import { priorities } from "../../kernel/call/ambient.ts"
import type { Step } from "../../kernel/call/call.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { rejection, report } from "../../kernel/call/report.ts"
import { Throttled } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { verdictOf } from "../../kernel/outcome/verdict.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import type { Given, Settings } from "./options.ts"

const alarming = ["Throttled"] as const

export class ThrottleCore implements Core {
  readonly kind = "throttle"
  readonly name: string
  options: Settings
  private throttling: Throttling

  constructor({ name, ...given }: Given) {
    this.name = name ?? this.kind
    this.options = {
      ...given,
      multiplier: given.multiplier ?? 2,
      window: Options.millisOf(given.window ?? 10_000),
      minimumThroughput: given.minimumThroughput ?? 20,
      maxRejectionRatio: given.maxRejectionRatio ?? 0.95
    }
    this.throttling = new Throttling(this.options.window)
  }

  probability(time: number): number {
    return this.throttling.probability(this.options, time)
  }

  get alarming(): Core["alarming"] {
    return alarming
  }

  readings(time: number): Readings {
    return { rejectionProbability: this.probability(time) }
  }

  atRest(time: number): boolean {
    return this.probability(time) === 0
  }

  retune(fresh: ThrottleCore): Core {
    if (fresh.options.window !== this.options.window) this.throttling = fresh.throttling
    this.options = fresh.options
    return this
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      watched(call, source, this)
      const { throttling } = this
      const rank = priorities.indexOf(call.priority)
      const send = (): Effect.Effect<unknown, unknown> => {
        let start: number | undefined
        const sent = Effect.suspend(() => {
          throttling.begin(rank, (start = now(call.clock)))
          return next(call)
        })
        return whenOver(call, sent, (exit) => {
          if (start === undefined) return
          const time = now(call.clock)
          let verdict: ReturnType<typeof verdictOf> = "neither"
          try {
            verdict = verdictOf(this.options, call, exit, "failure")
          } finally {
            throttling.end(verdict, time - start, time)
          }
        })
      }
      const time = now(call.clock)
      const overall = this.probability(time)
      if (overall === 0) return send()
      const probability = throttling.probabilityAt(rank, overall, time)
      return Effect.flatMap(Random.next, (random) => {
        if (random >= probability) return send()
        throttling.reject(this.options, rank, time)
        const error = Effect.fail(rejection(Throttled, { source }))
        return report(call, source, this.options.onThrottled, () => ({ _tag: "Throttled", probability }), error)
      })
    }
  }
}
