/** A throttle's options, checked and with their defaults. */
import type * as Duration from "effect/Duration"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import { verdictFields, type VerdictOptions } from "../../kernel/outcome/verdict.ts"

/** What counts as a refusal is chosen as for a circuit breaker. */
export interface Options<A = unknown, E = unknown, R = never> extends VerdictOptions<A, E> {
  readonly name?: string | undefined
  /** Sends about this many times what the dependency accepts, from 1. Default 2. */
  readonly multiplier?: number | undefined
  /** How far back it looks. Default 10 s. */
  readonly window?: Duration.Input | undefined
  /** It rejects nothing while the window holds fewer calls. Default 20. */
  readonly minimumThroughput?: number | undefined
  /** Below 1, so that some calls are always sent to find a recovery. Default 0.95. */
  readonly maxRejectionRatio?: number | undefined
  readonly onThrottled?: Hook<Event.Throttled, R> | undefined
}

export type Given = Options<unknown, unknown, unknown>

export const throttleSchema: Opt.Options = Opt.struct({
  name: Opt.text,
  multiplier: Opt.number({ min: 1 }),
  window: Opt.period,
  minimumThroughput: Opt.count,
  maxRejectionRatio: Opt.number({ above: 0, max: 0.999 }),
  ...verdictFields,
  onThrottled: Opt.callback
})

export interface Settings extends Given {
  readonly multiplier: number
  readonly window: number
  readonly minimumThroughput: number
  readonly maxRejectionRatio: number
}
