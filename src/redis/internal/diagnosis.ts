/** Why Redis is out, in words that are safe to log. A client's own message may quote the URL or the password. */
import * as Predicate from "effect/Predicate"

/** The system's code, such as ECONNREFUSED, or the first word of Redis's answer, with the command that a script names. */
const codeIn = (error: unknown, depth: number = 0): string | undefined => {
  if (!Predicate.isObject(error) || depth > 3) return undefined
  const { cause, code, message } = error
  if (typeof code === "string" && /^[A-Z_]+$/.test(code)) return code
  if (String(message).startsWith("ERR Protocol error: unauthenticated")) return "NOAUTH"
  const word = /^[A-Z]{3,}(?= |$)/.exec(String(message))?.[0]
  return word === undefined ? codeIn(cause, depth + 1) : word + (/ \([A-Z]+\)$/.exec(String(message))?.[0] ?? "")
}

/**
 * A client that cannot connect or log in tells its listeners why, while its commands only time out or fail for another
 * reason. The code is the error's name, since that is what the logs of `Telemetry` show.
 */
export const diagnosed = (cause: unknown, clientError: unknown): unknown => {
  const code = codeIn(clientError) ?? codeIn(cause)
  if (code === undefined) return Predicate.isTagged(cause, "RedisError") && "cause" in cause ? cause.cause : cause
  return Object.assign(new Error("Redis cannot be used"), { name: code })
}

/** The errors of node-redis differ only in their class. */
export const nameOf = (cause: unknown): string =>
  !(cause instanceof Error) ? "unknown" : cause.name === "Error" ? cause.constructor.name : cause.name
