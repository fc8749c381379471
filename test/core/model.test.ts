/** Effect's `LanguageModel` over a mock on loopback. */
import { OpenAiClient, OpenAiLanguageModel } from "@effect/ai-openai-compat"
import { expect, it } from "@effect/vitest"
import { Effect, Layer, Redacted } from "effect"
import { LanguageModel } from "effect/ai"
import { FetchHttpClient } from "effect/http"
import { Retry } from "effect-resilience"
import { answer, startModel } from "../../examples/service/model.ts"
import { node } from "../support/process.ts"
import { endOf } from "../support/tools.ts"

it.live('With "retryable", an invalid API key is sent once', () =>
  Effect.gen(function* () {
    const model = yield* startModel
    const Model = OpenAiLanguageModel.layer({ model: "mock" }).pipe(
      Layer.provide(OpenAiClient.layer({ apiUrl: model.url, apiKey: Redacted.make("wrong") })),
      Layer.provide(FetchHttpClient.layer)
    )
    const call = LanguageModel.generateText({ prompt: "Hello" }).pipe(Retry.make({ handle: "retryable", delay: 0 }))
    expect([yield* endOf(Effect.provide(call, Model)), model.requests()]).toEqual(["AiError", 1])
  })
)

it("The example service reads its database, resumes the model's answer and limits its client", async () => {
  const { ok, stdout } = await node(["--import", "tsx", "examples/service/main.ts"], {
    TSX_TSCONFIG_PATH: "tsconfig.build.json"
  })
  expect([ok, stdout.split("\n").filter((line) => /^[A-Z]/.test(line))]).toEqual([
    true,
    ["In stock: 3", `Advice, from 3 requests to the model: ${answer}`, "A third call in a minute: QuotaExceeded"]
  ])
})
