import { expect, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { ResilientHttp } from "effect-resilience/http"
import { clientWith, reply, scripted, serve } from "../http/support.ts"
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
      expect(yield* (yield* client(server)).send("KEYS", `*:pause:*${name}:*`)).toEqual([
        expect.stringMatching(new RegExp(`\\{${name}:[0-9a-f]{32}\\}$`))
      ])
    })
  )

  it.live("all go on once a call that one of them has let through is served", () =>
    Effect.gen(function* () {
      const name = freshName()
      const { client: network } = scripted((_, index) =>
        Effect.succeed(index === 1 ? { status: 429, headers: { "retry-after": "3000" } } : {})
      )
      const make = Effect.flatMap(storeOn(server), (store) => ResilientHttp.make(network, { pacing: { name, store } }))
      const [a, b, url] = [yield* make, yield* make, "http://api.test"]
      const isPaused = Effect.map(b.quota(url), ({ retryAfter }) => retryAfter !== undefined)
      const clock = yield* TestClock.make()
      const inA = Effect.provideService(endOf(a.get(url)), Clock.Clock, clock)
      yield* Effect.andThen(b.get(url), inA)
      yield* until(isPaused, true)
      yield* clock.adjust("2 minutes")
      expect(yield* inA).toBe("ok")
      yield* until(isPaused, false)
      expect(yield* endOf(b.get(url))).toBe("ok")
      expect(yield* (yield* client(server)).send("KEYS", `*:pause:*${name}:*`)).toEqual([])
    })
  )

  it.live("let a call with a credential find out whether another's pause is about it, and share no fault", () =>
    Effect.gen(function* () {
      const name = freshName()
      const { client: network, sent } = scripted(({ url }) =>
        Effect.succeed({ status: Number(url.slice(-3)), headers: url.endsWith("200") ? {} : { "retry-after": "600" } })
      )
      const make = Effect.flatMap(storeOn(server), (store) =>
        ResilientHttp.make(network, { retry: false, pacing: { name, store } })
      )
      const [a, b, c] = [yield* make, yield* make, yield* make]
      const isPaused = (http: typeof a, origin: string) =>
        Effect.map(http.quota(origin), ({ retryAfter }) => retryAfter !== undefined)
      for (const http of [b, c])
        yield* Effect.forEach(["http://down.test/200", "http://api.test/200"], (url) => http.get(url))
      yield* Effect.andThen(a.get("http://down.test/503"), a.get("http://api.test/429"))
      yield* Effect.all([until(isPaused(b, "http://api.test"), true), until(isPaused(c, "http://api.test"), true)])
      expect(yield* isPaused(b, "http://down.test")).toBe(false)
      const before = sent.length
      expect(yield* endOf(b.get("http://api.test/200"))).toBe("RateLimiterRejected")
      expect(yield* endOf(c.get("http://api.test/200", { headers: { authorization: "own" } }))).toBe("ok")
      expect(sent.length - before).toBe(1)
    })
  )
})
