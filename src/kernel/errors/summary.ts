/** All that may be said of a failure to another caller, or to a client. Its text can hold a query, a URL or a password. */
import * as Predicate from "effect/Predicate"
import { causesOf, codeIn, statusIn } from "./fields.ts"
import { tagOf } from "./tags.ts"

export interface Summary {
  readonly tag?: string
  readonly status?: number
  readonly code?: string | number
}

/** Some libraries put a whole message where a code belongs. */
const isName = (value: unknown): value is string => typeof value === "string" && /^[\w./-]{1,64}$/.test(value)

const isSummary = (value: unknown): value is Summary =>
  Predicate.isObject(value) && Object.keys(value).every((key) => ["tag", "status", "code"].includes(key))

export const summaryOf = (failure: unknown): Summary => {
  const causes = causesOf(failure)
  const tag = tagOf(failure) ?? (isSummary(failure) ? failure.tag : undefined)
  const status = causes.map(statusIn).find(Predicate.isNumber)
  const code = causes.map(codeIn).find((each) => typeof each === "number" || isName(each))
  return { ...(isName(tag) && { tag }), ...(status !== undefined && { status }), ...(code !== undefined && { code }) }
}
