/** Where the errors of other libraries keep their causes, status, code and headers. */
import * as Predicate from "effect/Predicate"

export type ErrorFields = Readonly<Record<PropertyKey, unknown>>

/** Effect's errors wrap a `reason`, and those of the `ai` package a `lastError`. */
const causeFields = ["reason", "cause", "lastError", "originalError", "original"]

const mostCauses = 8

/** The error and what it wraps, outermost first. */
export const causesOf = (failure: unknown): ReadonlyArray<ErrorFields> => {
  const chain: Array<ErrorFields> = []
  for (let error = failure; Predicate.isObject(error) && chain.length < mostCauses;) {
    const own: ErrorFields = error
    chain.push(own)
    error = causeFields.map((field) => own[field]).find(Predicate.isObject)
  }
  return chain
}

/** The error itself, and where SDKs put the response: most of them, AWS twice, and Supabase. */
const responsesOf = (error: ErrorFields): ReadonlyArray<ErrorFields> =>
  [error, error["response"], error["$response"], error["$metadata"], error["context"]].filter(Predicate.isObject)

export const isStatus = (value: unknown): value is number =>
  Number.isInteger(value) && Number(value) >= 100 && Number(value) < 600

export const statusIn = (error: ErrorFields): number | undefined =>
  responsesOf(error)
    .flatMap((each) => [each["status"], each["statusCode"], each["httpStatusCode"]])
    .find(isStatus)

export const codeIn = ({ code }: ErrorFields): string | number | undefined =>
  typeof code === "string" || typeof code === "number" ? code : undefined

export const headersIn = (error: ErrorFields): ErrorFields | undefined =>
  [error["responseHeaders"], ...responsesOf(error).map((each) => each["headers"])].find(Predicate.isObject)

/** `name` is in lower case. The headers may be a record or have a `get`. */
export const headerIn = (error: ErrorFields, name: string): string | undefined => {
  const headers = headersIn(error)
  if (headers === undefined) return undefined
  const value: unknown = Predicate.isFunction(headers["get"])
    ? headers["get"](name)
    : Object.entries(headers).find(([key]) => key.toLowerCase() === name)?.[1]
  return Predicate.isNullish(value) ? undefined : String(value as string).trim()
}
