/** A default client before a server that is offered three times its capacity, on virtual time. Each caller waits for a second. */
import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Random } from "effect"
import { HttpClient, HttpClientResponse, HttpServerRequest, HttpServerResponse } from "effect/http"
import { Bulkhead, Timeout } from "effect-resilience"
import { HttpLimit, ResilientHttp } from "effect-resilience/http"
import { VirtualTime } from "../../../src/testing/internal/virtualTime.ts"

const limits = { adaptive: Bulkhead.adaptive(), queued: Bulkhead.make({ limit: 5, queueLimit: 10 }) }
const cases = [1, 2].flatMap((seed) => (["adaptive", "queued"] as const).map((limit) => ({ limit, seed })))

it.live.each(cases)(
  "Behind the $limit bulkhead, critical calls succeed and little work is wasted (seed $seed)",
  ({ limit, seed }) => {
    const time = new VirtualTime()
    const freeAt = [0, 0, 0, 0, 0]
    // Like a database, it goes on with work that its caller has given up.
    const work = Effect.flatMap(Random.nextBetween(70, 130), (millis) => {
      const worker = freeAt.indexOf(Math.min(...freeAt))
      freeAt[worker] = Math.max(time.now, freeAt[worker]!) + millis
      return Effect.as(Effect.sleep(freeAt[worker] - time.now), HttpServerResponse.empty())
    })
    const program = Effect.gen(function* () {
      const fork = Effect.runForkWith(yield* Effect.context())
      const app = (yield* HttpLimit.make(limits[limit], { trust: () => true }))(work)
      const client = HttpClient.make((request) => {
        const incoming = HttpServerRequest.fromWeb(new Request(request.url, { headers: request.headers }))
        const served = Fiber.join(
          fork(Effect.scoped(Effect.provideService(app, HttpServerRequest.HttpServerRequest, incoming)))
        )
        return Effect.map(served, ({ headers, status }) =>
          HttpClientResponse.fromWeb(request, new Response(null, { status, headers }))
        )
      })
      const http = yield* ResilientHttp.make(client, { propagate: true })
      const served = { critical: 0, normal: 0 }
      for (let call = 0; call < 4500; call++) {
        const priority = call % 10 === 0 ? "critical" : "normal"
        const counted = Effect.map(
          http.get("http://stock.test/"),
          ({ status }) => void (served[priority] += Number(status < 300 && call >= 1500))
        )
        fork(counted.pipe(Timeout.make(1000).with({ priority })))
        yield* Effect.sleep((-1000 * Math.log(1 - (yield* Random.next))) / 150)
      }
      yield* Effect.sleep(1000)
      expect(served.critical).toBeGreaterThanOrEqual(0.95 * 300)
      expect(served.critical + served.normal).toBeGreaterThan(0.7 * 1000)
    })
    return time.run(program.pipe(Random.withSeed(seed), Effect.withTracerEnabled(false)))
  }
)
