/** Values that only one caller can use. */
import * as Predicate from "effect/Predicate"
import { dataIn, isResponse } from "../../kernel/call/results.ts"

/** A web or Node stream, or a generator. */
const isStream = (value: object): boolean =>
  "getReader" in value || Symbol.asyncIterator in value || (Symbol.iterator in value && "next" in value)

/** A response beside its decoded data is of no more use to anybody. */
const isUnread = (member: unknown): boolean =>
  Predicate.isObject(member) && (isStream(member) || (isResponse(member) && Reflect.get(member, "bodyUsed") === false))

/** The items of a list are alike, so the first few tell. */
const membersOf = (value: object): ReadonlyArray<unknown> => {
  if (ArrayBuffer.isView(value)) return []
  return Array.isArray(value) ? value.slice(0, 10) : Object.keys(value).map((key) => dataIn(value, key))
}

/** A response, a stream, or a result that holds one, as that of S3's `GetObject` does. */
export const isReadOnce = (value: unknown): boolean =>
  Predicate.isObjectKeyword(value) && (isResponse(value) || isStream(value) || membersOf(value).some(isUnread))
