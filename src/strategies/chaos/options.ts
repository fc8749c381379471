/** The options of the four kinds of chaos. */
import type { Execution } from "../../kernel/call/ambient.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"

export type PerCall<T> = T | ((execution: Execution) => T)

export interface CommonOptions<R = never> {
  readonly name?: string | undefined
  /** The share of calls to strike, from 0 to 1. */
  readonly rate: PerCall<number>
  /** Default `true`. */
  readonly enabled?: PerCall<boolean> | undefined
  readonly onInjected?: Hook<Event.ChaosInjected, R> | undefined
}

export type Injection = Event.ChaosInjected["injection"]

const rate = Opt.number({ min: 0, max: 1 })

export const isRate: (value: unknown) => boolean = rate.accepts

const anything = Opt.code("a value, or a function that makes one", () => true)

const common = { name: Opt.text, enabled: Opt.orFunction(Opt.boolean), onInjected: Opt.callback }

const schemaWith = (required: Record<string, Opt.Leaf>, optional = {}): Opt.Options =>
  Opt.struct({ ...common, ...optional }, { rate: Opt.orFunction(rate), ...required })

export const chaosSchemas: Record<Injection, Opt.Options> = {
  fault: schemaWith({ error: anything }),
  // `undefined` is a value too, and validation takes it for an option left out.
  result: schemaWith({}, { value: anything }),
  latency: schemaWith({ delay: Opt.orFunction(Opt.duration({ min: 0, infinite: true })) }),
  behavior: schemaWith({ action: Opt.callback })
}
