/** Errors by their tags. */
import * as Predicate from "effect/Predicate"
import { warnOnce } from "../runtime/log.ts"

type OwnTag =
  | "TimeoutRejected"
  | "BrokenCircuit"
  | "IsolatedCircuit"
  | "RateLimiterRejected"
  | "BulkheadRejected"
  | "Throttled"
  | "RetryExhausted"
  | "StoreUnavailable"

type ReasonTag<Reason> = Reason extends { readonly _tag: infer Tag extends string }
  ? Tag
  : Reason extends string
    ? Reason
    : never

type TagIn<E> = E extends { readonly _tag: infer Tag extends string; readonly reason: infer Reason }
  ? Tag | `${Tag}.${ReasonTag<Reason>}`
  : E extends { readonly _tag: infer Tag extends string }
    ? Tag
    : never

/** The tags of `E` and of our own rejections. That of an error's `reason` follows a dot: `"SqlError.DeadlockError"`. */
export type Tag<E> = (TagIn<E> & string) | OwnTag

/** What `Strategy.tags` returns. */
export interface Tags<E> extends ReadonlyArray<string> {
  /** Types only, never present: tells `Strategy.tags` what the work can fail with. */
  readonly "~error"?: E
}

export const tagOf = (error: unknown): string | undefined =>
  Predicate.hasProperty(error, "_tag") && typeof error._tag === "string" ? error._tag : undefined

export const hasTagIn = (tags: ReadonlyArray<string | number>, error: unknown): boolean => {
  const tag = tagOf(error)
  if (tag === undefined) return false
  if (tags.includes(tag)) return true
  const reason = Predicate.hasProperty(error, "reason") ? error.reason : undefined
  const inner = typeof reason === "string" ? reason : tagOf(reason)
  if (inner === undefined) return false
  if (tags.includes(`${tag}.${inner}`)) return true
  if (tags.includes(inner)) {
    warnOnce(`The tag "${inner}" does not match a ${tag} that has it as its reason. Write "${tag}.${inner}".`)
  }
  return false
}
