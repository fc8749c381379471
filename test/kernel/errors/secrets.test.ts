import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Logger, Schema } from "effect"
import { BrokenCircuit, CircuitBreaker, Keyed, Retry, RetryExhausted } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import pino from "pino"
import { clientWith, drop, reply, serve } from "../../http/support.ts"

const marker = "MARKER"

/** Every way that we know to get text out of an error. */
const printed = (error: Error): Record<string, string> => {
  let logged = ""
  pino({}, { write: (line) => (logged += line) }).error(error)
  const loggers = [Logger.formatJson, Logger.formatLogFmt].map(Logger.map((line) => (logged += line)))
  Effect.runSync(Effect.provide(Effect.logError(error, Cause.fail(error)), Logger.layer(loggers)))
  const wire = Schema.toCodecJson(Schema.Union([BrokenCircuit, RetryExhausted, Schema.Defect()]))
  return {
    logged,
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

const leaks = (error: unknown) =>
  Object.entries(printed(error as Error)).flatMap(([way, text]) => (text.includes(marker) ? way : []))

describe("another caller's rejection", () => {
  const circuitBreaker = { consecutiveFailures: 1 }

  it("is checked by ways of printing that would show a marker", () => {
    const open = new RetryExhausted({ source: { strategy: "s" }, attempts: 1, cause: new Error(marker) })
    expect(leaks(open)).toEqual(expect.arrayContaining(["logged", "pretty", "schema", "defect", "clone"]))
  })

  it.effect.each([new Error(marker), { password: marker }, marker])(
    "holds nothing of the failure %j, which stays readable",
    (failure) =>
      Effect.gen(function* () {
        const breaker = yield* Keyed.make(() => CircuitBreaker.make(circuitBreaker))
        yield* Effect.flip(breaker(Effect.fail(failure)))
        const error = yield* Effect.flip(breaker(Effect.void))
        const wrapped = yield* Effect.flip(
          Effect.void.pipe(breaker, Retry.make({ maxRetries: 0, handle: () => true, wrapExhausted: true }))
        )
        expect([leaks(error), leaks(wrapped)]).toEqual([[], []])
        expect(error.cause).toBe(failure)
      })
  )

  it.for([
    [reply(500, { "x-secret": marker }), { status: 500 }],
    [drop, { code: "UND_ERR_SOCKET" }]
  ] as const)("holds nothing of an HTTP request but how it failed", async ([answer, cause]) => {
    const { url } = await serve(answer)
    const init = { method: "POST", headers: { authorization: marker }, body: marker }
    const client = ResilientFetch.make({ circuitBreaker })
    const http = await Effect.runPromise(clientWith({ circuitBreaker }))
    await client(`${url}/?token=${marker}`, init).catch(() => {})
    await Effect.runPromiseExit(http.post(`${url}/?token=${marker}`, { headers: init.headers }))
    for (const error of [
      await client(url).catch((thrown) => thrown),
      await Effect.runPromise(Effect.flip(http.get(url)))
    ]) {
      expect([error._tag, error.cause, leaks(error)]).toEqual(["BrokenCircuit", cause, []])
    }
  })

  it("holds nothing of a response under a Guard", async () => {
    const { url } = await serve(500)
    const guard = Guard.make(
      CircuitBreaker.make({ ...circuitBreaker, handleResult: (response: Response) => !response.ok })
    )
    await guard.execute(() => fetch(`${url}/${marker}`))
    expect(leaks(await guard.execute(() => fetch(url)).catch((error) => error))).toEqual([])
  })
})
