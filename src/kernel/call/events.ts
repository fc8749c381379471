/** Everything that strategies report. A hook and a listener get the same object. */
import type * as Duration from "effect/Duration"
import type * as Exit from "effect/Exit"
import type * as Result from "effect/Result"
import type { BulkheadRejected, RateLimiterRejected, Source } from "../errors/errors.ts"
import type { Execution } from "./ambient.ts"

export type CircuitState = "Closed" | "Open" | "HalfOpen" | "Isolated"

interface Base<Tag extends string> {
  readonly _tag: Tag
  readonly source: Source
  readonly execution: Execution
}

export interface Completed<Tag extends string> extends Base<Tag> {
  readonly duration: Duration.Duration
  readonly exit: Exit.Exit<unknown, unknown>
}

/** A Retry or Hedging event counts attempts from 0, like `execution.attempt`. */
export interface Attempted<Tag extends string, A, E> extends Base<Tag> {
  readonly attempt: number
  readonly outcome: Result.Result<A, E>
}

export interface Retry<A = unknown, E = unknown> extends Attempted<"Retry", A, E> {
  readonly delay: Duration.Duration
}

export interface RetryExhausted<A = unknown, E = unknown> extends Attempted<"RetryExhausted", A, E> {
  readonly reason: "MaxRetries" | "ScheduleEnded" | "RetryAfterTooLong" | "OutOfTime" | "BudgetSpent"
}

export interface Timeout extends Base<"Timeout"> {
  readonly timeout: Duration.Duration
}

export interface CircuitTransition<Tag extends string> extends Base<Tag> {
  readonly from: CircuitState
  readonly to: CircuitState
}

/** `to` is `"Isolated"` when it was opened by hand, and `breakDuration` is then infinite. */
export interface CircuitOpened extends CircuitTransition<"CircuitOpened"> {
  readonly breakDuration: Duration.Duration
  readonly cause: unknown
}

export type CircuitHalfOpened = CircuitTransition<"CircuitHalfOpened">
export type CircuitClosed = CircuitTransition<"CircuitClosed">

export interface CircuitRejected extends Base<"CircuitRejected"> {
  readonly state: CircuitState
}

export interface Fallback<A = unknown, E = unknown, Error = E | undefined> extends Base<"Fallback"> {
  readonly outcome: Result.Result<A, E>
  /** The failure in `outcome`, or `undefined` for a result that `handleResult` matched. */
  readonly error: Error
}

export interface RateLimited extends Base<"RateLimited"> {
  readonly reason: RateLimiterRejected["reason"]
  readonly retryAfter: Duration.Duration | undefined
}

/** A rate limiter has given all its permits back, by `reset` or from the status page. */
export type LimiterReset = Base<"LimiterReset">

export interface BulkheadFull extends Base<"BulkheadFull"> {
  readonly reason: BulkheadRejected["reason"]
}

export interface LimitChanged extends Base<"LimitChanged"> {
  readonly from: number
  readonly to: number
  readonly reason: "Headroom" | "Queueing" | "Timeouts" | "Probe"
}

export interface Throttled extends Base<"Throttled"> {
  readonly probability: number
}

/** A balancer leaves a target alone for `duration`: it fails more than the others, or it has asked for that wait. */
export interface TargetRested extends Base<"TargetRested"> {
  readonly target: string
  readonly reason: "Outlier" | "RetryAfter"
  readonly duration: Duration.Duration
}

/** An outlier has served a call after its rest. */
export interface TargetRecovered extends Base<"TargetRecovered"> {
  readonly target: string
}

/** A target has turned a call away, and the balancer moves on to another. */
export interface Failover extends Base<"Failover"> {
  readonly from: string
  readonly to: string
}

export interface Hedge extends Base<"Hedge"> {
  readonly attempt: number
}

export type BudgetSpent = Base<"BudgetSpent">

export interface CacheHit extends Base<"CacheHit"> {
  readonly key: string
  readonly stale: boolean
}

export interface CacheMiss extends Base<"CacheMiss"> {
  readonly key: string
}

/** A cache's store, or its refresh in the background, failed. No caller sees the failure. */
export interface CacheFailed extends Base<"CacheFailed"> {
  readonly during: "get" | "set" | "refresh"
  readonly cause: unknown
}

export interface ChaosInjected extends Base<"ChaosInjected"> {
  readonly injection: "fault" | "result" | "latency" | "behavior"
}

export interface QuotaLow extends Base<"QuotaLow"> {
  readonly remaining: number
  readonly limit: number | undefined
  readonly reset: Duration.Duration | undefined
}

export interface StoreDown extends Base<"StoreDown"> {
  readonly cause: unknown
}

export type StoreRecovered = Base<"StoreRecovered">

export interface ConfigReloaded extends Base<"ConfigReloaded"> {
  readonly pipelines: ReadonlyArray<string>
}

export interface ConfigRejected extends Base<"ConfigRejected"> {
  readonly message: string
}

/** Reported by a strategy made with `Strategy.make`. */
export interface Custom extends Base<"Custom"> {
  readonly name: string
  readonly fields: Readonly<Record<string, unknown>>
}

/** Later releases may add members: give a `switch` over `_tag` a default. */
export type Event =
  | Completed<"PipelineCompleted">
  | Completed<"AttemptCompleted">
  | Retry
  | RetryExhausted
  | Timeout
  | CircuitOpened
  | CircuitHalfOpened
  | CircuitClosed
  | CircuitRejected
  | Fallback
  | RateLimited
  | LimiterReset
  | BulkheadFull
  | LimitChanged
  | Throttled
  | TargetRested
  | TargetRecovered
  | Failover
  | Hedge
  | BudgetSpent
  | CacheHit
  | CacheMiss
  | CacheFailed
  | ChaosInjected
  | QuotaLow
  | StoreDown
  | StoreRecovered
  | ConfigReloaded
  | ConfigRejected
  | Custom
