import { expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { HttpRouter, HttpServerResponse } from "effect/http"
import { Caching, Keyed, Pipeline, Retry } from "effect-resilience"
import { HttpLimit, ResilientFetch } from "effect-resilience/http"
import { defectOf } from "../support/tools.ts"

const cache = Caching.make({ ttl: "1 minute", keyFor: () => "same" })
const nested = Pipeline.make("p", [Retry.make(), Pipeline.make("inner", [cache])])
const echo = async (input: unknown, init?: RequestInit) => new Response(`${init?.method ?? "GET"} ${String(input)}`)

it.effect.each([[cache], [nested]] as const)(
  "A cache around a server's handlers or a client's requests is refused when it is built (%#)",
  ([part]) =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => HttpLimit.make(part))).toContain("one without a cache")
      expect(yield* defectOf(() => ResilientFetch.make({ pipeline: part, key: "account" }))).toContain(
        "one without a cache"
      )
    })
)

it("A cache that is hidden in a Keyed gives no request of a client another's response", async () => {
  const fetch = ResilientFetch.make({ pipeline: Keyed.make(() => cache), fetch: echo })
  const responses = await Promise.all([fetch("http://api.test/a"), fetch("http://api.test/b", { method: "POST" })])
  expect(await Promise.all(responses.map((response) => response.text()))).toEqual([
    "GET http://api.test/a",
    "POST http://api.test/b"
  ])
})

it("Nor does it in a server", async () => {
  const app = Layer.mergeAll(
    HttpRouter.add("GET", "/me", HttpServerResponse.text("me")),
    HttpRouter.add("POST", "/pay", HttpServerResponse.text("paid")),
    HttpRouter.middleware(
      HttpLimit.make(
        Keyed.make(() => cache),
        { key: () => "client" }
      ),
      { global: true }
    )
  )
  const { dispose, handler } = HttpRouter.toWebHandler(app, { disableLogger: true })
  const textOf = async (path: string, method: string) =>
    (await handler(new Request(`http://localhost${path}`, { method }))).text()
  expect([await textOf("/me", "GET"), await textOf("/pay", "POST")]).toEqual(["me", "paid"])
  await dispose()
})
