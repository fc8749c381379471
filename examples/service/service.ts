/** An HttpApi behind a limit, a database behind a pipeline, and a model's answer that is cut off and resumes. */
import { Effect, Layer, Schema, Stream } from "effect"
import { LanguageModel, type Response } from "effect/ai"
import {
  HttpApi,
  HttpApiBuilder,
  HttpApiEndpoint,
  HttpApiGroup,
  HttpApiMiddleware,
  HttpApiSchema
} from "effect/http-api"
import { SqlClient } from "effect/sql"
import {
  BrokenCircuit,
  Bulkhead,
  CircuitBreaker,
  IsolatedCircuit,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Streams,
  Timeout,
  TimeoutRejected
} from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"

class Limit extends HttpApiMiddleware.Service<Limit>()("Limit", { error: HttpLimit.errors }) {}

export const api = HttpApi.make("shop")
  .add(
    HttpApiGroup.make("stock").add(
      HttpApiEndpoint.get("count", "/stock", {
        success: Schema.Number,
        error: [TimeoutRejected, BrokenCircuit, IsolatedCircuit]
      }),
      HttpApiEndpoint.get("advice", "/advice", {
        success: HttpApiSchema.StreamUint8Array({ contentType: "text/plain" })
      })
    )
  )
  .middleware(Limit)

const makeStock = Effect.gen(function* () {
  const sql = yield* SqlClient.SqlClient
  yield* sql`create table stock as select 3 as items`
  const pipeline = yield* Pipeline.make("database", [
    Timeout.make("2 seconds"),
    CircuitBreaker.make({ consecutiveFailures: 5, handle: "retryable" }),
    Retry.make({ handle: "retryable" })
  ])
  return Pipeline.protectAll(
    { count: Effect.map(sql<{ items: number }>`select items from stock`, ([row]) => row?.items ?? 0) },
    pipeline
  )
})

const tokensIn = (last: Response.AnyPart): number | undefined =>
  last.type === "finish" ? (last.usage.inputTokens.total ?? 0) + (last.usage.outputTokens.total ?? 0) : undefined

const makeAdviser = Effect.gen(function* () {
  const model = yield* LanguageModel.LanguageModel
  const pipeline = yield* Pipeline.make("model", [
    Timeout.make("10 seconds"),
    RateLimiter.make({ algorithm: "tokenBucket", limit: 30_000, window: "1 minute", maxWait: "20 seconds" }),
    Retry.make({ handle: "retryable", delay: "50 millis" }),
    (yield* Bulkhead.make({ limit: 20 })).with({ cost: 1 })
  ])
  return (question: string) =>
    Stream.suspend(() => {
      let said = ""
      // Only text is progress, or a model that sends its metadata and no more would be asked for ever.
      const ask = () =>
        model
          .streamText({
            prompt: [
              { role: "user", content: question },
              ...(said === "" ? [] : [{ role: "assistant" as const, content: said }])
            ]
          })
          .pipe(Stream.filter((part) => part.type === "text-delta" || part.type === "finish"))
      return ask().pipe(
        Streams.protect(pipeline.with({ cost: 500, actualCost: tokensIn }), { idle: "5 seconds", resume: ask }),
        Stream.map((part) => (part.type === "text-delta" ? part.delta : "")),
        Stream.tap((text) => Effect.sync(() => (said += text)))
      )
    })
})

const handlers = HttpApiBuilder.group(
  api,
  "stock",
  Effect.fn(function* (group) {
    const stock = yield* Effect.orDie(makeStock)
    const advise = yield* makeAdviser
    return group
      .handle("count", () => Effect.catchTag(stock.count, "SqlError", Effect.die))
      .handle("advice", () => Effect.succeed(Stream.encodeText(advise("What about the stock?"))))
  })
)

const perClient = Keyed.make(() => RateLimiter.make({ name: "client", limit: 2, window: "1 minute" }))

export const Service = HttpApiBuilder.layer(api).pipe(
  Layer.provide(handlers),
  Layer.provide(Layer.effect(Limit, HttpLimit.make(perClient)))
)
