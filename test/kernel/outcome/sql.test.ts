/** Effect's SQL errors and connections, on Postgres. */
import { PgliteClient } from "@effect/sql-pglite"
import { expect, layer } from "@effect/vitest"
import { Effect } from "effect"
import { SqlClient } from "effect/sql"
import { CircuitBreaker, Fallback, Retry, Timeout } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { boom, captureLogs, endOf, times } from "../../support/tools.ts"

layer(PgliteClient.layer(), { excludeTestServices: true, timeout: 60_000 })("On a database", (it) => {
  const raising = (code: string) => {
    const seen = { runs: 0 }
    const work = SqlClient.SqlClient.use((sql) => {
      seen.runs++
      return sql.unsafe(`do $$ begin raise exception 'no' using errcode = '${code}'; end $$`)
    })
    return { seen, work }
  }
  const [conflict, duplicate] = ["40001", "23505"]

  it.effect.each([
    ["retryable", conflict, 4],
    ["retryable", duplicate, 1],
    [["SqlError.SerializationError"], conflict, 4],
    [["SqlError.SerializationError"], duplicate, 1]
  ] as const)("handle %j sends error %s %i times, from code and from a file", ([handle, code, runs]) =>
    Effect.gen(function* () {
      const registry = yield* Registry.make({ pipelines: { db: [{ retry: { delay: 0, handle } }] } })
      const { seen, work } = raising(code)
      expect([yield* endOf(work.pipe(Retry.make({ delay: 0, handle }))), seen.runs]).toEqual(["SqlError", runs])
      expect([yield* endOf(work.pipe(yield* registry.get("db"))), seen.runs]).toEqual(["SqlError", 2 * runs])
    })
  )

  it.effect.each([{ handle: "retryable" }, { ignore: ["SqlError.UniqueViolation"] }] as const)(
    "duplicate keys open no breaker with %j",
    (options) =>
      Effect.gen(function* () {
        const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2, ...options })
        yield* times(5, endOf(breaker(raising(duplicate).work)))
        expect(yield* breaker.state).toBe("Closed")
        yield* times(2, endOf(breaker(raising(conflict).work)))
        expect(yield* breaker.state).toBe("Open")
      })
  )

  it.effect("a fallback goes by the reason", () =>
    Effect.gen(function* () {
      const work = raising(duplicate).work
      const fallback = Fallback.make({ handle: ["SqlError.UniqueViolation"], action: () => Effect.succeed("exists") })
      expect(yield* fallback(work)).toBe("exists")
      expect(yield* endOf(work.pipe(Fallback.make({ handle: "retryable", action: () => Effect.void })))).toBe(
        "SqlError"
      )
    })
  )

  it.effect("a reason's tag alone draws one warning", () =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const call = endOf(raising(conflict).work.pipe(Retry.make({ handle: ["SerializationError"] })))
      yield* Effect.provide(times(3, call), logs.layer)
      expect(logs.lines.map(({ message }) => message)).toEqual([
        expect.stringContaining('Write "SqlError.SerializationError"')
      ])
    })
  )

  it.effect("a retry gets a connection that the failed attempt had reserved", () =>
    Effect.gen(function* () {
      const sql = yield* SqlClient.SqlClient
      let tries = 0
      const work = Effect.flatMap(sql.reserve, (connection) => (++tries < 4 ? boom : Effect.succeed(connection)))
      const connection = yield* work.pipe(Retry.make({ delay: 0, scopePerAttempt: true }), Timeout.make("30 seconds"))
      expect(yield* connection.executeValues("select 1", [])).toEqual([[1]])
    })
  )
})
