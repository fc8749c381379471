/** A rejection goes to one caller, while its cause can come from another's call. Nothing of that may leave with it. */
import * as Predicate from "effect/Predicate"

/**
 * These follow `cause` although it is not enumerable: Effect's loggers and `Schema.Defect`, pino and Sentry. They
 * cannot be told from the program's own reading of it except by name.
 */
const printers =
  /causePrettyError|Formatter\.|at recur |encodeJsonError|getErrorCause|pino-std-serializers|aggregateExceptionsFromError/

const isBeingPrinted = (): boolean => {
  const limit: unknown = Reflect.get(Error, "stackTraceLimit")
  Reflect.set(Error, "stackTraceLimit", 4)
  const { stack = "" } = new Error()
  Reflect.set(Error, "stackTraceLimit", limit)
  return printers.test(stack)
}

/**
 * Gives the error a `cause` that the program can read, and that is neither printed, encoded nor cloned. Schema,
 * `structuredClone` and most printers first ask whether there is one, and only a Proxy can deny that and still answer.
 */
export const withHiddenCause = <E extends Error>(error: E, cause: unknown): E => {
  if (cause === undefined) return error
  const hiding = new Proxy<object>(Object.create(Object.getPrototypeOf(error)), {
    get: (target, key, self) =>
      key !== "cause" ? Reflect.get(target, key, self) : isBeingPrinted() ? undefined : cause,
    getOwnPropertyDescriptor: (_, key) => (key === "cause" ? { configurable: true, writable: true } : undefined)
  })
  return Object.setPrototypeOf(error, hiding)
}

const codeIn = (error: unknown, depth: number = 0): string | undefined => {
  if (!Predicate.isObject(error) || depth > 5) return undefined
  return typeof error["code"] === "string" ? error["code"] : codeIn(error["cause"], depth + 1)
}

const isResponse = (value: unknown): value is { readonly status: number } =>
  Predicate.isObject(value) && typeof value["status"] === "number" && "headers" in value && "url" in value

/** All that another caller may know of an HTTP failure, or `undefined` if it is none. */
export const httpSummary = (failure: unknown): object | undefined => {
  if (isResponse(failure)) return { status: failure.status }
  if (!Predicate.isTagged(failure, "HttpClientError") || !Predicate.isObject(failure)) return undefined
  const { reason, response } = failure as Record<string, unknown>
  if (isResponse(response)) return { status: response.status }
  return { code: codeIn(reason) ?? (Predicate.hasProperty(reason, "_tag") ? reason._tag : "HttpClientError") }
}
