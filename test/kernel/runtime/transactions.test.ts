import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import { SqlClient } from "effect/sql"
import { Caching, CircuitBreaker } from "effect-resilience"
import { describeSql, sqlite } from "../../support/sqlite.ts"
import { boom, settle, start, tick } from "../../support/tools.ts"

const setUp = Effect.gen(function* () {
  const sql = yield* SqlClient.SqlClient
  yield* sql`create table notes (text)`
  const cache = yield* Caching.make({ ttl: 100, staleWhileRevalidate: "1 hour" })
  const count = Effect.map(sql`select * from notes`, (rows) => rows.length)
  return { sql, count, cached: cache.with({ key: "k" }), write: sql`insert into notes values ('a')` }
})

describeSql("A breaker's hook", () => {
  it.effect("can use the database while the caller who opened the circuit is in a transaction", () =>
    Effect.gen(function* () {
      const { count, sql, write } = yield* setUp
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, onOpened: () => write })
      yield* Effect.andThen(Effect.flip(sql.withTransaction(breaker(boom))), settle)
      expect(yield* count).toBe(1)
    }).pipe(Effect.provide(sqlite))
  )
})

describeSql("A cache inside a SQL transaction", () => {
  it.effect("leaves the caller's write alone when a refresh would fail", () =>
    Effect.gen(function* () {
      const { cached, count, sql, write } = yield* setUp
      yield* Effect.andThen(cached(count), tick(200))
      const failing = sql.withTransaction(Effect.andThen(settle, boom))
      yield* sql.withTransaction(Effect.all([cached(failing), write, settle, settle]))
      expect(yield* count).toBe(1)
    }).pipe(Effect.provide(sqlite))
  )

  it.effect("neither shares nor keeps a load", () =>
    Effect.gen(function* () {
      const { cached, count, sql, write } = yield* setUp
      const [loaded, done] = [yield* Deferred.make<number>(), yield* Deferred.make<void>()]
      const slow = Effect.tap(count, (seen) => Effect.andThen(Deferred.succeed(loaded, seen), Deferred.await(done)))
      yield* start(sql.withTransaction(Effect.all([write, cached(slow), boom])))
      expect(yield* Deferred.await(loaded)).toBe(1)
      const other = yield* start(cached(count))
      yield* Deferred.succeed(done, undefined)
      expect([yield* Fiber.join(other), yield* cached(count)]).toEqual([0, 0])
    }).pipe(Effect.provide(sqlite))
  )
})
