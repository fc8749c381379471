/** Values that only one caller can use. */
import * as Iterable from "effect/Iterable"
import * as Predicate from "effect/Predicate"
import { dataIn, isResponse } from "../../kernel/call/results.ts"

/** A web or Node stream, or a generator. */
const isStream = (value: object): boolean =>
  "getReader" in value || Symbol.asyncIterator in value || (Symbol.iterator in value && "next" in value)

/** A response beside its decoded data is of no more use to anybody. */
const isUnread = (member: unknown): boolean =>
  Predicate.isObject(member) && (isStream(member) || (isResponse(member) && Reflect.get(member, "bodyUsed") === false))

const isCollection = (value: unknown): value is { values(): Iterable<unknown> } =>
  Array.isArray(value) || value instanceof Map || value instanceof Set

const isPlainData = (value: unknown): value is object =>
  isCollection(value) || (Predicate.isObject(value) && Object.getPrototypeOf(value) === Object.prototype)

/** The items of a collection are alike, so the first few tell. */
const membersOf = (value: object): ReadonlyArray<unknown> => {
  if (ArrayBuffer.isView(value)) return []
  return isCollection(value)
    ? [...Iterable.take(value.values(), 10)]
    : Object.keys(value).map((key) => dataIn(value, key))
}

/** It looks only into plain data, since an entity or a client's response may well refer to its connection. */
const holdsUnread = (value: object, depth: number): boolean =>
  membersOf(value).some(
    (member) => isUnread(member) || (depth > 1 && isPlainData(member) && holdsUnread(member, depth - 1))
  )

/** A response, a stream, or a result that holds one, as that of S3's `GetObject` does. */
export const isReadOnce = (value: unknown): boolean =>
  Predicate.isObjectKeyword(value) && (isResponse(value) || isStream(value) || holdsUnread(value, 3))
