import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Pipeline, RateLimiter } from "effect-resilience"
import { frameworks, get, streaming } from "../http/server/frameworks.ts"
import { describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("Servers that share a store", () => {
  const server = useServer()

  it.live.each(frameworks)("state one quota, and share a permit until its response has been sent: $name", ({ serve }) =>
    Effect.gen(function* () {
      const name = freshName()
      const { end, handler } = streaming()
      const instance = Effect.gen(function* () {
        const store = yield* storeOn(server)
        const bulkhead = yield* Bulkhead.make({ store, name, limit: 1 })
        const limiter = RateLimiter.make({ store, name, limit: 10, window: "1 hour" })
        return {
          bulkhead,
          url: yield* Effect.promise(() => serve(Pipeline.make("p", [limiter, bulkhead]), {}, handler))
        }
      })
      const [a, b] = [yield* instance, yield* instance]
      const quotaAt = (url: string) =>
        Effect.promise(async () => /r=\d+/.exec((await fetch(url)).headers.get("ratelimit")!)?.[0])
      expect(yield* quotaAt(a.url)).toBe("r=9")
      expect((yield* Effect.promise(() => get(b.url))).status).toBe(503)
      end()
      yield* until(
        Effect.map(b.bulkhead.stats, ({ inUse }) => inUse),
        0
      )
      expect(yield* quotaAt(a.url)).toBe("r=8")
    })
  )
})
