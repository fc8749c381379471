import { cpSync, rmSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { root, script } from "../support/process.ts"

it("Two copies of the package know each other's streams, observers, rejections, limiters and clients", async ({
  onTestFinished
}) => {
  const copy = `.cache/copy-${process.pid}`
  cpSync(join(root, "dist"), join(root, copy), { recursive: true })
  onTestFinished(() => rmSync(join(root, copy), { recursive: true }))
  const { stderr, stdout } = await script(`
    import { Effect, Logger, Schema, Stream } from "effect"
    import * as A from "effect-resilience"
    import { Registry } from "effect-resilience/config"
    import * as B from "./${copy}/index.js"
    import { ResilientFetch } from "./${copy}/http/index.js"
    const seen = await Effect.runPromise(Effect.gen(function* () {
      const cache = yield* B.Caching.make({ ttl: 1000 })
      const stream = Stream.make(1, 2, 3).pipe(Stream.rechunk(1), A.Streams.protect(cache.with({ key: "k" })))
      const items = [yield* Stream.runCollect(stream), yield* Stream.runCollect(stream)]

      const events = []
      yield* Effect.void.pipe(B.Retry.make(), Effect.provide(A.Telemetry.listen(({ _tag }) => events.push(_tag))))

      const [breaker, limiter] = [yield* A.CircuitBreaker.make(), yield* B.RateLimiter.make({ limit: 1, window: 1e6 })]
      yield* breaker.isolate
      const local = yield* Effect.void.pipe(breaker, limiter, Effect.flip)

      const codec = Schema.toCodecJson(A.IsolatedCircuit)
      const remote = Schema.decodeSync(codec)(Schema.encodeSync(codec)(local))
      let tries = 0
      yield* Effect.suspend(() => (tries++, Effect.fail(remote))).pipe(B.Retry.make({ delay: 0 }), Effect.ignore)

      const configured = yield* (yield* Registry.make({ pipelines: {}, http: { api: {} } })).http("api")
      const fetch = ResilientFetch.make({ configured, fetch: async () => new Response() })
      const { status } = yield* Effect.promise(() => fetch("http://api.test"))
      return [items, events, (yield* limiter.stats).available, tries, status]
    }).pipe(Effect.provide(Logger.layer([]))))
    console.log(JSON.stringify(seen))
  `)
  expect([stderr, JSON.parse(stdout)]).toEqual([
    "",
    [
      [
        [1, 2, 3],
        [1, 2, 3]
      ],
      ["AttemptCompleted"],
      1,
      4,
      200
    ]
  ])
})
