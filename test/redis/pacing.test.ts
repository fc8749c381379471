import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { clientWith, reply, serve } from "../http/support.ts"
import { endOf, millis } from "../support/tools.ts"
import { client, describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("HTTP clients that share their pacing", () => {
  const server = useServer()

  it.live("all hold back for a Retry-After that one of them met, at that origin alone", () =>
    Effect.gen(function* () {
      const limited = yield* Effect.promise(() => serve(200, reply(429, { "retry-after": "600" })))
      const other = yield* Effect.promise(() => serve(200))
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) => clientWith({ pacing: { name, store } }))
      const [a, b] = [yield* make, yield* make]
      expect([(yield* b.get(limited.url)).status, (yield* a.get(limited.url)).status]).toEqual([200, 429])
      yield* until(
        Effect.map(b.quota(limited.url), ({ retryAfter }) => retryAfter !== undefined),
        true
      )
      const error = yield* Effect.flip(b.get(limited.url))
      expect(error).toMatchObject({ _tag: "RateLimiterRejected", reason: "ServerQuota" })
      expect(error._tag === "RateLimiterRejected" && millis(error.retryAfter)).toBeGreaterThan(500_000)
      expect([limited.seen.length, yield* endOf(b.get(other.url))]).toEqual([2, "ok"])
      expect(yield* (yield* client(server)).send("KEYS", "*:pause:*")).toEqual([
        expect.stringMatching(new RegExp(`\\{${name}:[0-9a-f]{32}\\}$`))
      ])
    })
  )
})
