import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Timeout } from "effect-resilience"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { HttpLimit, ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { start, tick } from "../../support/tools.ts"
import { eventually, listen, scripted, serve, stall } from "../support.ts"

const [api, other] = ["http://api.test", "http://other.test"]

describe("propagate", () => {
  const told = (options: ResilientHttp.Options, url = api) =>
    Effect.gen(function* () {
      const { client, sent } = scripted((_, index) => (index === 0 ? Effect.never : Effect.succeed({})))
      const http = yield* ResilientHttp.make(client, { retry: { delay: 1000, jitter: "none" }, ...options })
      yield* start(http.get(url).pipe(Timeout.make("15 seconds").with({ priority: "high" })))
      yield* tick(15_000)
      return sent.map(({ headers }) => `${headers["resilience-timeout"]} ${headers["resilience-priority"]}`)
    })
  const [sent, silent] = [
    ["10000 high", "4000 high"],
    ["undefined undefined", "undefined undefined"]
  ]

  it.effect("tells each attempt the time that it has, and the priority", () =>
    Effect.map(told({ propagate: true }), (got) => expect(got).toEqual(sent))
  )

  it.effect("is off by default, and tells only the origins that are listed", () =>
    Effect.gen(function* () {
      const targets = { [api]: [other] }
      expect([yield* told({}), yield* told({ propagate: [api] }, other)]).toEqual([silent, silent])
      expect([yield* told({ propagate: [`${api}/`], targets }), yield* told({ propagate: [other], targets })]).toEqual([
        sent,
        sent
      ])
    })
  )

  it.effect.each(["yes", `["${api}"]`])("can be set in a file, as %s", (value) =>
    Effect.gen(function* () {
      const registry = yield* Registry.make(
        yield* PipelineConfig.parse(`http: { api: { propagate: ${value} } }`, "yaml")
      )
      const { client, sent: requests } = scripted(() => Effect.succeed({}))
      yield* (yield* ResilientHttp.make(client, { configured: yield* registry.http("api") })).get(api)
      expect(requests[0]!.headers["resilience-timeout"]).toBe("10000")
    })
  )

  it("keeps a Request as it is, and replaces a stranger's claims", async () => {
    const { seen, url } = await serve(200)
    const headers = { "x-own": "1", "resilience-priority": "critical", "resilience-timeout": "1" }
    await ResilientFetch.make({ propagate: true, preset: "sdk" })(
      new Request(url, { method: "POST", body: "order", headers })
    )
    expect(seen).toMatchObject([{ body: "order", headers: { "x-own": "1", "resilience-priority": "normal" } }])
    expect(seen[0]!.headers).not.toHaveProperty("resilience-timeout")
  })

  it("passes a trusted caller's deadline on from promise code, where it ends the request and opens no circuit", async () => {
    const stock = await serve(stall)
    const client = ResilientFetch.make({ propagate: true })
    const limit = HttpLimit.node(Bulkhead.make(), { trust: () => true })
    const orders = await listen((request, response) =>
      limit(request, response, () => void client(stock.url).catch(() => response.end()))
    )
    const headers = { "resilience-timeout": "150", "resilience-priority": "critical" }
    await Promise.allSettled(Array.from({ length: 12 }, () => fetch(orders.url, { headers })))
    await eventually(() => expect(stock.seen.every(({ closed }) => closed)).toBe(true))
    for (const { headers: got } of stock.seen)
      expect([Number(got["resilience-timeout"]) <= 150, got["resilience-priority"]]).toEqual([true, "critical"])
    await fetch(orders.url, { headers: { "resilience-timeout": "1000" } }).catch(() => {})
    expect([
      stock.seen.at(-1)!.headers["resilience-priority"],
      Effect.runSync((await client.breaker(stock.url))!.state)
    ]).toEqual(["normal", "Closed"])
  })
})
