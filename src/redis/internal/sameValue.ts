import * as Equal from "effect/Equal"
import * as Predicate from "effect/Predicate"

const contentOf = (value: object): unknown =>
  value instanceof Date || value instanceof URL || value instanceof RegExp
    ? [String(value), Number(value)]
    : value instanceof Map || value instanceof Set
      ? [...value]
      : value instanceof Error
        ? value.message
        : undefined

/** Whether a program would take one for the other. A property that is `undefined` may be missing. */
export const sameValue = (a: unknown, b: unknown): boolean => {
  if (!Predicate.isObjectKeyword(a) || !Predicate.isObjectKeyword(b)) return a === b || Object.is(a, b)
  if (a === b) return true
  if (a instanceof Uint8Array && b instanceof Uint8Array)
    return a.length === b.length && a.every((byte, i) => byte === b[i])
  if ((Object.getPrototypeOf(a) ?? Object.prototype) !== (Object.getPrototypeOf(b) ?? Object.prototype)) return false
  if (Equal.isEqual(a)) return Equal.equals(a, b)
  const keys = new Set([...Object.keys(a), ...Object.keys(b)])
  return (
    sameValue(contentOf(a), contentOf(b)) &&
    [...keys].every((key) => sameValue(Reflect.get(a, key), Reflect.get(b, key)))
  )
}
