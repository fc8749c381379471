/** The numbers, durations and instants that headers are written in. Whatever is malformed reads as `undefined`. */
import * as Headers from "effect/http/Headers"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"

export type HeadersInput =
  | Readonly<Record<string, string | number | ReadonlyArray<string> | null | undefined>>
  | Iterable<readonly [string, string]>

/** Trimmed values by lower-case name, with repeated lines joined. */
export type Fields = ReadonlyMap<string, string>

const longestField = 8192
const relevant = /limit|retry|^(date|age|cache-control|last-modified)$/i

export const fieldsOf = (headers: HeadersInput): Fields => {
  const fields = new Map<string, string>()
  if (!Predicate.isObjectKeyword(headers)) return fields
  const take = (given: string, value: unknown): void => {
    if (!relevant.test(given)) return
    const name = given.toLowerCase()
    for (const line of Array.isArray(value) ? value : [value]) {
      if (typeof line !== "string" && typeof line !== "number") continue
      fields.set(name, fields.has(name) ? `${fields.get(name)}, ${line}` : String(line))
    }
  }
  if (Predicate.isIterable(headers)) for (const [name, value] of headers) take(name, value)
  else for (const name of Object.keys(headers)) take(name, headers[name])
  fields.forEach((value, name) => (value.length > longestField ? fields.delete(name) : fields.set(name, value.trim())))
  return fields
}

export const decimal = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d{1,15}(\.\d+)?$/.test(text) ? Number(text) : undefined

/** To the microsecond, so that 1.1 s is 1100 ms and not a hair more. */
const tidy = (millis: number): number => Math.round(millis * 1000) / 1000

export const seconds = (amount: number | undefined): number | undefined =>
  amount === undefined ? undefined : tidy(amount * 1000)

const units: Readonly<Record<string, number>> = {
  h: 3_600_000,
  m: 60_000,
  s: 1000,
  ms: 1,
  us: 1e-3,
  µs: 1e-3,
  ns: 1e-6
}

/** Go's form: `12ms`, `6m0s`. */
const goDuration = (text: string): number | undefined => {
  let millis = 0
  let read = 0
  for (const [part, amount, unit = ""] of text.matchAll(/(\d{1,15}(?:\.\d+)?)(ms|us|µs|ns|h|m|s)/gy)) {
    millis += Number(amount) * units[unit]!
    read += part.length
  }
  return read > 0 && read === text.length ? tidy(millis) : undefined
}

export const httpDate = (text: string | undefined): number | undefined =>
  text === undefined ? undefined : Result.getOrUndefined(Headers.parseHttpDate(text))?.epochMilliseconds

/** The zone is required: `Date.parse` would take the local one. */
const isoDate = (text: string): number | undefined =>
  /^\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d)$/i.test(text) ? Date.parse(text) : undefined

/** From `now` to an instant, and never below zero. */
export const until = (instant: number | undefined, now: number): number | undefined =>
  instant !== undefined && Number.isFinite(instant - now) ? Math.max(0, tidy(instant - now)) : undefined

/** A reset in any vendor's form. A number is told by its size: epoch milliseconds, epoch seconds or a delta. */
export const resetIn = (text: string | undefined, now: number): number | undefined => {
  if (text === undefined) return undefined
  const amount = decimal(text)
  if (amount === undefined) return goDuration(text) ?? until(isoDate(text) ?? httpDate(text), now)
  return amount >= 1e12 ? until(amount, now) : amount >= 1e9 ? until(amount * 1000, now) : seconds(amount)
}

/** How much later than the truth a reset that is written so may be. An instant also rests on the rounded `Date`. */
export const precisionOf = (text: string): { readonly grain: number; readonly instant: boolean } => {
  const amount = decimal(text)
  const instant = amount === undefined ? goDuration(text) === undefined : amount >= 1e9
  const fine = /\.\d|ms$/.test(text) || (amount ?? 0) >= 1e12
  return { grain: (fine ? 10 : 1000) + (instant ? 1000 : 0), instant }
}
