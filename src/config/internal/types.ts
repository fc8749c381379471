/** The public types that the machinery has to name. */
import type { Readings } from "../../kernel/call/observer.ts"

/** One strategy: its kind as the only key and its options as the value, or its kind alone. */
export type Step = string | { readonly [kind: string]: unknown }

/** What a file holds. The functions here return it checked and in one spelling, as JSON that reads as itself again. */
export interface PipelineConfig {
  readonly budgets?: { readonly [name: string]: { readonly [option: string]: unknown } } | undefined
  /** Each strategy wraps those before it. */
  readonly pipelines: { readonly [name: string]: ReadonlyArray<Step> }
  /** The options of HTTP clients, by name. */
  readonly http?: { readonly [name: string]: { readonly [option: string]: unknown } } | undefined
}

export interface PipelineSnapshot {
  /** Innermost first. `state` has the figures that the strategy has, and is empty for a stateless one. */
  readonly strategies: ReadonlyArray<{ readonly kind: string; readonly name: string; readonly state: Readings }>
  /** Those of `Pipeline.warnings`, chaos that is not allowed, and tags that look misspelt. */
  readonly warnings: ReadonlyArray<string>
}

/** Plain JSON, for a health page. */
export interface Snapshot {
  /** 1 at the start, and one more for each configuration that was accepted since. */
  readonly revision: number
  /** Why the latest configuration was refused. It is absent once a later one is accepted. */
  readonly rejected?: string
  readonly config: PipelineConfig
  readonly pipelines: { readonly [name: string]: PipelineSnapshot }
}
