/** Durations as milliseconds. */
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"

const durationUnits = ["weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"]

/** The milliseconds of a `Duration.Input`, and NaN for anything else. Effect itself reads NaN and `{ ms: 5 }` as zero. */
export const millisOf = (input: unknown): number => {
  if (typeof input === "number") return input
  if (Duration.isDuration(input)) return Duration.toMillis(input)
  if (Array.isArray(input)) {
    if (input.some(Number.isNaN)) return NaN
  } else if (Predicate.isObject(input)) {
    const parts = Object.entries(input).filter(([, amount]) => amount !== undefined)
    const sound = parts.every(([unit, n]) => durationUnits.includes(unit) && typeof n === "number" && !Number.isNaN(n))
    if (parts.length === 0 || !sound) return NaN
  }
  // `fromInput` checks at run time what is left of the type.
  return Option.match(Duration.fromInput(input as Duration.Input), { onNone: () => NaN, onSome: Duration.toMillis })
}

/** For an option that takes a duration or a function: the function, or the milliseconds. */
export const millisOr = <F extends (...args: Array<never>) => unknown>(input: Duration.Input | F): number | F =>
  typeof input === "function" ? input : millisOf(input)
