/** What an adaptive limit remembers from one round of calls to the next. */
import type { Round } from "./latencyRound.ts"

export interface Bounds {
  readonly min: number
  readonly max: number
  readonly initial: number
  /** How many times its unloaded latency the dependency may take. */
  readonly tolerance: number
}

export type Reason = "Headroom" | "Queueing" | "Timeouts" | "Probe"

export interface State {
  /** Not rounded, so that small steps add up. */
  readonly limit: number
  /** The unloaded `level`. */
  readonly base: number | undefined
  /** The standard error of the first round, until a probe has measured the base again. */
  readonly baseError: number
  /** During a probe: the round before the last cut, and the limit to go back to if that cut changes nothing. */
  readonly probe: { readonly before: Round; readonly from: number; readonly again?: true } | undefined
  /** While other clients may be probing: the round before, and for how many more rounds. */
  readonly watch: { readonly before: Round; readonly rounds: number } | undefined
  /** Then the first sign of a queue starts a probe. */
  readonly baseInDoubt: boolean
  readonly roundsOverTolerance: number
  /** Whether the dependency has shown that it cannot take more. Slowness alone does not show that. */
  readonly congested: boolean
  /** Until a queue has come back with the concurrency, congestion may have been a passing slowness, and is withdrawn once. */
  readonly unconfirmed: boolean
  /** The concurrency of the last round that showed no queue, until a probe has gone back to it. */
  readonly healthyInFlight: number
  /** Rounds in a row with permits to spare and latency within tolerance. */
  readonly roundsAtEase: number
  /** The most that a dependency that sheds load has taken, and for how many more rounds that is believed. */
  readonly ceiling: { readonly limit: number; readonly rounds: number } | undefined
}

export type Decision = readonly [Partial<State>, Reason]
