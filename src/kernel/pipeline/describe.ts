/** Strategies as plain data. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { type Core, coreOf } from "../strategy/core.ts"

export interface Description {
  readonly kind: string
  readonly name: string
  /** With defaults filled in. Durations are milliseconds, and whatever is not data is `"<code>"`. */
  readonly options: Readonly<Record<string, unknown>>
  /** The parts of a nested pipeline. */
  readonly strategies?: ReadonlyArray<Description>
}

const maxDepth = 8

const plain = (value: unknown, depth: number): unknown => {
  if (Duration.isDuration(value)) return Duration.toMillis(value)
  if (!Predicate.isObjectKeyword(value)) return value
  if (depth === maxDepth) return "<code>"
  if (Array.isArray(value)) return value.map((item) => plain(item, depth + 1))
  return Object.getPrototypeOf(value) === Object.prototype ? plainFields(value, depth + 1) : "<code>"
}

const plainFields = (fields: object, depth: number): Record<string, unknown> =>
  Object.fromEntries(
    Object.entries(fields)
      .filter(([, value]) => value !== undefined)
      .map(([key, value]) => [key, plain(value, depth)])
  )

const describeOne = (core: Core): Description => ({
  kind: core.kind,
  name: core.name,
  options: plainFields(core.options, 0),
  ...(core.parts === undefined ? {} : { strategies: describe(core) })
})

export const describe = (core: Core): ReadonlyArray<Description> =>
  core.parts === undefined ? [describeOne(core)] : core.parts.map((part) => describeOne(coreOf(part)))
