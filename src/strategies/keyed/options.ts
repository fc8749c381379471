/** Keyed's options. */
import type * as Duration from "effect/Duration"
import * as Opt from "../../kernel/options.ts"

export interface Options {
  readonly name?: string | undefined
  /** Default 100,000. With this many, a new key replaces one that has used little, and never one that is spent or whose circuit is open. */
  readonly maxKeys?: number | undefined
  /** An instance at rest is dropped after this long without a call. Default 5 minutes. */
  readonly idleAfter?: Duration.Input | undefined
}

export const keyedSchema: Opt.Options = Opt.struct({
  name: Opt.text,
  maxKeys: Opt.count,
  idleAfter: Opt.duration({ min: 0, infinite: true })
})
