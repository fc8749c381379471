/** Rejections that leave the process, and those that arrive from another. */
import * as Predicate from "effect/Predicate"
import { tagOf } from "./tags.ts"

/** The HTTP status that each rejection stands for. */
export const statuses = {
  BrokenCircuit: 503,
  IsolatedCircuit: 503,
  RateLimiterRejected: 429,
  BulkheadRejected: 503,
  Throttled: 503,
  StoreUnavailable: 503,
  TimeoutRejected: 504,
  RetryExhausted: 503
} as const

/** The rejections of a call that was never sent. */
export const localRejections: ReadonlyArray<string> = [
  "BrokenCircuit",
  "IsolatedCircuit",
  "RateLimiterRejected",
  "BulkheadRejected",
  "Throttled",
  "StoreUnavailable"
]

const Remote = Symbol.for("effect-resilience/Remote")

/** A set, since a property would change how an error is compared and printed. All copies of this package share it. */
const remotes = (): WeakSet<object> => ((globalThis as { [Remote]?: WeakSet<object> })[Remote] ??= new WeakSet())

/** For the `source` of a rejection that was decoded, or for a problem that was, which has a `status`. */
export const markRemote = <A extends object>(target: A): A => (remotes().add(target), target)

/** The status of a rejection that is a server's answer, and `undefined` for any other error. */
export const remoteStatusOf = (error: unknown): number | undefined => {
  if (!Predicate.isObject(error)) return undefined
  if (remotes().has(error)) return Number(error["status"])
  return remotes().has(error["source"] as object) ? statuses[tagOf(error) as keyof typeof statuses] : undefined
}

/** Whether a strategy in this process turned the call away, so that it was never sent. */
export const isLocalRejection = (error: unknown): boolean =>
  localRejections.includes(tagOf(error) ?? "") && remoteStatusOf(error) === undefined
