/** A timeout's options. */
import type * as Duration from "effect/Duration"
import type { Execution } from "../../kernel/call/ambient.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import type { DiscardOptions } from "../../kernel/outcome/outcome.ts"

export interface Options<R = never> {
  readonly name?: string | undefined
  /** Above zero. From a function, zero or less fires at once, and `Infinity` means no timeout. */
  readonly duration: Duration.Input | ((execution: Execution) => Duration.Input)
  /** By default it waits up to 1 s for the finalizers of the interrupted work, which then go on. `"wait"` waits without a bound, and `"abandon"` not at all. */
  readonly mode?: "wait" | "abandon" | undefined
  readonly onTimeout?: Hook<Event.Timeout, R> | undefined
}

export interface Settings extends Pick<Options<unknown>, "mode" | "onTimeout">, DiscardOptions<unknown, unknown> {
  readonly duration: number | ((execution: Execution) => Duration.Input)
}

export const timeoutSchema: Opt.Options = Opt.struct(
  { name: Opt.text, mode: Opt.choice("wait", "abandon"), onTimeout: Opt.callback, discard: Opt.callback },
  { duration: Opt.orFunction(Opt.duration({ above: 0, infinite: true })) }
)
