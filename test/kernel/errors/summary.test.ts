import { mkdirSync, rmSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Schema } from "effect"
import { CircuitBreaker, Keyed, Retry, RetryExhausted } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { build } from "esbuild"
import { clientWith, drop, reply, serve } from "../../http/support.ts"
import { node, root } from "../../support/process.ts"
import { leaks, marker } from "./printers.ts"

const circuitBreaker = { consecutiveFailures: 1 }

describe("another caller's rejection", () => {
  it("is checked by ways of printing that would show a marker", () => {
    const ways = ["logged", "chain", "pretty", "schema", "defect", "clone"]
    expect(leaks(new Error("open", { cause: new Error(marker) }))).toEqual(expect.arrayContaining(ways))
  })

  it.effect.each([
    [new Error(marker), {}],
    [{ password: marker }, {}],
    [marker, {}],
    [
      { _tag: "DbError", query: marker, code: "57P01" },
      { tag: "DbError", code: "57P01" }
    ],
    [new Error(marker, { cause: { code: "ECONNRESET" } }), { code: "ECONNRESET" }],
    [{ response: { status: 502, body: marker } }, { status: 502 }],
    [{ code: `postgres://user:${marker}@db`, status: marker }, {}]
  ] as const)(
    "holds only the summary of a failure, which the breaker and its hook have whole (%#)",
    ([failure, summary]) =>
      Effect.gen(function* () {
        let opened: unknown
        const keyed = yield* Keyed.make(() =>
          CircuitBreaker.make({ ...circuitBreaker, onOpened: ({ cause }) => void (opened = cause) })
        )
        yield* Effect.flip(keyed(Effect.fail(failure)))
        const error = yield* Effect.flip(keyed(Effect.void))
        const wrapped = yield* Effect.flip(
          Effect.void.pipe(keyed, Retry.make({ maxRetries: 0, handle: () => true, wrapExhausted: true }))
        )
        expect([leaks(error), leaks(wrapped), error.cause]).toEqual([[], [], summary])
        const breaker = Option.getOrThrow(yield* keyed.get(""))
        expect([opened, yield* breaker.lastFailure]).toEqual([failure, Option.some(failure)])
        yield* breaker.close
        expect(yield* breaker.lastFailure).toEqual(Option.none())
      })
  )

  it.for([
    [reply(500, { "x-secret": marker }), { status: 500 }],
    [drop, { tag: "HttpClientError", code: "UND_ERR_SOCKET" }]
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

  it.for([true, false])("holds nothing in a bundle either (minified: %s)", async (minify, { onTestFinished }) => {
    const folder = join(root, ".cache", `summary-${process.pid}-${minify}`)
    mkdirSync(folder, { recursive: true })
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const contents = `
      import { CircuitBreaker } from "effect-resilience"
      import { Guard } from "effect-resilience/promise"
      import { leaks, marker } from "./printers.ts"
      const guard = Guard.make(CircuitBreaker.make({ consecutiveFailures: 1 }))
      const call = () => guard.execute(() => Promise.reject(new Error(marker))).catch((error) => error)
      const [own, other] = [await call(), await call()]
      console.log(JSON.stringify([leaks(own).length > 0, other._tag, leaks(other)]))`
    const outfile = join(folder, "bundle.mjs")
    const stdin = { contents, resolveDir: import.meta.dirname }
    await build({ stdin, outfile, minify, bundle: true, format: "esm", platform: "node", external: ["pino"] })
    expect((await node([outfile])).stdout).toBe('[true,"BrokenCircuit",[]]\n')
  })
})

it.effect("RetryExhausted keeps its caller's error, and is encoded with only the summary", () =>
  Effect.gen(function* () {
    const failure = Object.assign(new Error(`postgres://app:${marker}@db`), { code: "ECONNREFUSED" })
    const error = yield* Effect.flip(Effect.fail(failure).pipe(Retry.make({ maxRetries: 0, wrapExhausted: true })))
    expect(error.cause).toBe(failure)
    const sent = { _tag: "RetryExhausted", source: { strategy: "retry" }, attempts: 1, cause: { code: "ECONNREFUSED" } }
    const codec = Schema.toCodecJson(RetryExhausted)
    const encoded = Schema.encodeUnknownSync(codec)(error)
    expect([encoded, JSON.parse(JSON.stringify(error))]).toEqual([sent, sent])
    // A gateway passes on what it was sent.
    expect(Schema.encodeSync(codec)(Schema.decodeSync(codec)(encoded))).toEqual(sent)
  })
)
