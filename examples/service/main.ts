/** Starts the service with an embedded Postgres and a mock model, and calls it as a client would: `npm run example:service`. */
import { createServer } from "node:http"
import { OpenAiClient, OpenAiLanguageModel } from "@effect/ai-openai-compat"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { PgliteClient } from "@effect/sql-pglite"
import { Console, Effect, Layer, Redacted, Stream } from "effect"
import { FetchHttpClient, HttpRouter, HttpServer } from "effect/http"
import { HttpApiClient } from "effect/http-api"
import { Telemetry } from "effect-resilience"
import { apiKey, startModel } from "./model.ts"
import { api, Service } from "./service.ts"

const program = Effect.gen(function* () {
  const model = yield* startModel
  const Model = OpenAiLanguageModel.layer({ model: "mock" }).pipe(
    Layer.provide(OpenAiClient.layer({ apiUrl: model.url, apiKey: Redacted.make(apiKey) }))
  )
  const server = yield* HttpRouter.serve(Service, { disableLogger: true, disableListenLog: true }).pipe(
    Layer.provide([Model, PgliteClient.layer(), Telemetry.layer()]),
    Layer.provideMerge(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 })),
    Layer.build
  )
  const baseUrl = yield* Effect.provide(HttpServer.addressFormattedWith(Effect.succeed), server)
  const { stock } = yield* HttpApiClient.make(api, { baseUrl })

  yield* Console.log(`In stock: ${yield* stock.count()}`)
  const advice = yield* Stream.mkString(Stream.decodeText(yield* stock.advice()))
  yield* Console.log(`Advice, from ${model.requests()} requests to the model: ${advice}`)
  yield* Console.log(`A third call in a minute: ${(yield* Effect.flip(stock.count()))._tag}`)
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(FetchHttpClient.layer)))
