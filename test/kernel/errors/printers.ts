import { inspect } from "node:util"
import { Cause, Effect, Logger, Schema } from "effect"
import { BrokenCircuit, RetryExhausted } from "effect-resilience"
import pino from "pino"

export const marker = "MARKER"

/** A logger that nobody knows, which follows every `cause`. */
const chainOf = (error: unknown): string =>
  error === undefined ? "" : inspect(error, { showHidden: true }) + chainOf((error as Error).cause)

/** Every way that we know to get text out of an error. */
const printed = (error: Error): Record<string, string> => {
  let logged = ""
  pino({}, { write: (line) => (logged += line) }).error(error)
  const loggers = [Logger.formatJson, Logger.formatLogFmt].map(Logger.map((line) => (logged += line)))
  Effect.runSync(Effect.provide(Effect.logError(error, Cause.fail(error)), Logger.layer(loggers)))
  const wire = Schema.toCodecJson(Schema.Union([BrokenCircuit, RetryExhausted, Schema.Defect()]))
  return {
    logged,
    chain: chainOf(error),
    string: `${String(error)} ${error.stack}`,
    json: JSON.stringify(error),
    inspect: inspect(error, { depth: null }) + inspect({ ...(error as object) }, { depth: null }),
    rawInspect: inspect(error, { depth: null, customInspect: false }),
    pretty: Cause.pretty(Cause.fail(error)),
    schema: JSON.stringify(Schema.encodeUnknownSync(wire)(error)),
    defect: JSON.stringify(Schema.encodeUnknownSync(Schema.Defect())(error)),
    clone: inspect(structuredClone(error), { depth: null })
  }
}

export const leaks = (error: unknown) =>
  Object.entries(printed(error as Error)).flatMap(([way, text]) => (text.includes(marker) ? way : []))
