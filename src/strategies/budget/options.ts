/** A budget's options. */
import type * as Duration from "effect/Duration"
import * as Opt from "../../kernel/options.ts"

export interface Options {
  /** Extra attempts allowed for each first attempt in the window, from 0. Default 0.2. */
  readonly ratio?: number | undefined
  /** Extra attempts allowed on top of that, so that quiet services can retry too. Default 10. */
  readonly minPerSecond?: number | undefined
  /** Default 10 s. */
  readonly window?: Duration.Input | undefined
}

export const budgetSchema: Opt.Options = Opt.struct({
  ratio: Opt.number({ min: 0 }),
  minPerSecond: Opt.number({ min: 0 }),
  window: Opt.period
})
