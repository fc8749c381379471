/** Fallback's options. */
import type * as Effect from "effect/Effect"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import type { DiscardOptions, HandleOptions } from "../../kernel/outcome/outcome.ts"

export interface Options<A, E, A2, E2, R1 = never, R2 = never, R3 = never, NoError = never> extends DiscardOptions<
  A,
  R3
> {
  readonly name?: string | undefined
  readonly action: (event: Event.Fallback<A, E, E | NoError>) => Effect.Effect<A2, E2, R1>
  /** Runs before `action`. */
  readonly onFallback?: Hook<Event.Fallback<A, E, E | NoError>, R2> | undefined
}

export interface Given extends HandleOptions<unknown, unknown>, DiscardOptions<unknown, unknown> {
  readonly name?: string
  readonly action: (event: Event.Fallback) => Effect.Effect<unknown, unknown, unknown>
  readonly onFallback?: Hook<Event.Fallback, unknown>
}

export const fallbackSchema: Opt.Options = Opt.struct(
  {
    name: Opt.text,
    handle: Opt.handle,
    handleResult: Opt.callback,
    discard: Opt.callback,
    onFallback: Opt.callback
  },
  { action: Opt.callback }
)
