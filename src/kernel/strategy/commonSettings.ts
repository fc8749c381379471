/** The instances of a `Keyed` mostly have equal settings, and then hold one copy between them. */
import * as Context from "effect/Context"
import * as Predicate from "effect/Predicate"

/** Enough for a few tiers of a few parts. */
const mostKept = 16

const isData = (value: unknown): value is Record<PropertyKey, unknown> =>
  Array.isArray(value) || (Predicate.isObject(value) && Object.getPrototypeOf(value) === Object.prototype)

/** Below a few levels, and for anything but plain data, only identity counts. */
const areEqual = (a: unknown, b: unknown, depth: number = 3): boolean => {
  if (a === b) return true
  if (depth === 0 || !isData(a) || !isData(b)) return false
  const fields = Reflect.ownKeys(a)
  return fields.length === Reflect.ownKeys(b).length && fields.every((field) => areEqual(a[field], b[field], depth - 1))
}

/** The latest settings, newest first. Set by `Keyed` while it builds an instance. */
export const CommonSettings: Context.Reference<Array<object> | undefined> = Context.Reference<
  Array<object> | undefined
>("effect-resilience/CommonSettings", { defaultValue: () => undefined })

/** An earlier instance's equal settings, or else these. They must never be changed in place. */
export const common = <S extends object>(context: Context.Context<never>, settings: S): S => {
  const known = Context.get(context, CommonSettings)
  const equal = known?.find((other): other is S => areEqual(settings, other))
  if (known !== undefined && equal === undefined && known.unshift(settings) > mostKept) known.pop()
  return equal ?? settings
}
