import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { SqlError } from "effect/sql"
import { CircuitBreaker, Hedging, Retry, type Strategy } from "effect-resilience"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { ResilientHttp } from "effect-resilience/http"
import { scripted } from "../http/support.ts"
import { endOf, timed, withRandom } from "../support/tools.ts"

const attemptsOf = (strategy: Strategy.Strategy<unknown>, error: unknown) =>
  Effect.gen(function* () {
    let attempts = 0
    yield* timed(strategy(Effect.suspend(() => (attempts++, Effect.fail(error)))))
    return attempts
  })

const sql = (reason: SqlError.SqlErrorReason) => new SqlError.SqlError({ reason })

it.effect.each<[string, unknown, boolean, "failure" | "success" | "nothing"]>([
  ["a text", "down", true, "failure"],
  ["a plain Error", new Error("404"), true, "failure"],
  ["a status that is a word", { status: "failed" }, true, "failure"],
  ["an unknown SQL error", sql(new SqlError.UnknownError({ cause: new Error() })), true, "failure"],
  ["a 503", { statusCode: 503 }, true, "failure"],
  ["a reset", new Error("", { cause: { code: "ECONNRESET" } }), true, "failure"],
  ["a 429", { response: { status: 429 } }, true, "nothing"],
  ["AWS's throttling 400", { name: "ThrottlingException", $metadata: { httpStatusCode: 400 } }, true, "nothing"],
  ["a 403 with a wait", { status: 403, headers: { "retry-after": "1" } }, true, "nothing"],
  ["a 403 with a spent quota", { status: 403, headers: { "x-ratelimit-remaining": "0" } }, true, "nothing"],
  ["a 403 with quota left", { status: 403, headers: { "x-ratelimit-remaining": "9" } }, false, "success"],
  ["DynamoDB's lost conflict", { name: "TransactionConflictException", status: 400 }, true, "nothing"],
  ["gRPC's UNAVAILABLE", { code: 14, metadata: {} }, true, "failure"],
  ["gRPC's RESOURCE_EXHAUSTED", { code: 8, metadata: {} }, true, "nothing"],
  ["gRPC's NOT_FOUND", { code: 5, metadata: {} }, false, "success"],
  ["gRPC's UNAUTHENTICATED", { code: 16, metadata: {} }, false, "success"],
  ["somebody else's code 5", { code: 5 }, true, "failure"],
  ["Slack's own trouble", { code: "slack_webapi_platform_error", data: { error: "internal_error" } }, true, "failure"],
  ["Slack's bad channel", { code: "slack_webapi_platform_error", data: { error: "not_in_channel" } }, false, "success"],
  ["MongoDB's duplicate key", { code: 11_000, errorResponse: {} }, false, "success"],
  ["MySQL's duplicate key", { code: "ER_DUP_ENTRY" }, false, "success"],
  ["Prisma's duplicate key", { code: "P2002" }, false, "success"],
  ["Prisma's exhausted pool", { code: "P2024" }, true, "failure"],
  ["a 400", { status: 400 }, false, "success"],
  ["a wrapped 404", { _tag: "ApiError", cause: { status: 404 } }, false, "success"],
  ["a 505", { status: 505 }, false, "success"],
  ["a 511", { status: 511 }, false, "success"],
  ["an unpaid bill", { status: 429, code: "insufficient_quota" }, false, "success"],
  ["a SQL constraint", sql(new SqlError.ConstraintError({ cause: new Error() })), false, "success"],
  ["pg's duplicate key", { code: "23505" }, false, "success"],
  ["a 503 that is not retryable", { status: 503, isRetryable: false }, false, "success"]
])("With no options, %s", ([, error, repeated, counts]) =>
  Effect.gen(function* () {
    expect(yield* attemptsOf(Retry.make(), error)).toBe(repeated ? 4 : 1)
    expect(yield* attemptsOf(Hedging.make(), error)).toBe(repeated ? 2 : 1)
    const breaker = yield* CircuitBreaker.make()
    yield* endOf(breaker(Effect.fail(error)))
    const { calls, failures } = yield* breaker.health
    expect(calls === 0 ? "nothing" : failures === 1 ? "failure" : "success").toBe(counts)
  })
)

it.effect("A wrapped rejection of an open circuit is neither repeated nor counted", () =>
  Effect.gen(function* () {
    const [inner, outer] = [yield* CircuitBreaker.make(), yield* CircuitBreaker.make()]
    yield* inner.isolate
    const error = new Error("The SDK failed", { cause: yield* Effect.flip(inner(Effect.void)) })
    expect([yield* attemptsOf(Retry.make(), error), yield* attemptsOf(outer, error)]).toEqual([1, 1])
    expect((yield* outer.health).calls).toBe(0)
  })
)

it.effect.each([
  { status: 429, headers: { "Retry-After": "7" } },
  { status: 429, headers: new Headers({ "retry-after-ms": "7000" }) },
  { response: { status: 503, headers: { "retry-after": "Thu, 01 Jan 1970 00:00:07 GMT" } } },
  { status: 503, headers: { date: "Sun, 20 Dec 2026 12:00:00 GMT", "retry-after": "Sun, 20 Dec 2026 12:00:07 GMT" } },
  { status: 429, headers: { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "7" } },
  {
    status: 403,
    headers: { date: "Sun, 20 Dec 2026 12:00:00 GMT", "x-ratelimit-remaining": "0", "x-ratelimit-reset": "1797768007" }
  },
  { status: 429, errorDetails: [{ retryDelay: "7s" }] },
  { status: 429, message: '{"error":{"details":[{"retryDelay": "7s"}]}}' },
  { retryAfter: 7 },
  { cause: { retryAfterMs: 7000 } }
])("Retry waits as %j asks", (error) =>
  Effect.gen(function* () {
    const { millis } = yield* timed(Effect.fail(error).pipe(Retry.make({ maxRetries: 1 }), withRandom(0)))
    expect(millis).toBe(7000)
  })
)

describe("Lists", () => {
  const errors = [{ status: 404 }, { cause: { code: "EBUSY" } }, { status: 503 }, { _tag: "Gone" }]
  const attempts = (strategy: Strategy.Strategy<unknown>) =>
    Effect.forEach(errors, (error) => attemptsOf(strategy, error))

  it.effect("take statuses and codes, and ignore narrows the default", () =>
    Effect.gen(function* () {
      expect(yield* attempts(Retry.make({ handle: [404, "EBUSY"] }))).toEqual([4, 4, 1, 1])
      expect(yield* attempts(Retry.make({ ignore: ["Gone", 503] }))).toEqual([1, 4, 1, 1])
    })
  )

  it.effect("do so in a file", () =>
    Effect.gen(function* () {
      const text = "pipelines: { p: [retry: { handle: [404, EBUSY, 503], ignore: '503' }] }"
      const registry = yield* Registry.make(yield* PipelineConfig.parse(text, "yaml"))
      expect(yield* attempts(yield* registry.get("p"))).toEqual([4, 4, 1, 1])
    })
  )

  it.effect.each([
    [{ handle: [409] }, 409, 4],
    [{ handle: [409] }, 500, 1],
    [{ ignore: [500] }, 500, 1],
    [{ ignore: [500] }, 502, 4]
  ] as const)("pick an HTTP client's responses: %j, %d", ([retry, status, count]) =>
    Effect.gen(function* () {
      const { client, sent } = scripted(() => Effect.succeed({ status }))
      yield* timed((yield* ResilientHttp.make(client, { retry })).get("http://a.test"))
      expect(sent).toHaveLength(count)
    })
  )
})
