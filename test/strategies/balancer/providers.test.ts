/** The manual's recipe for failover, with two of Effect's `LanguageModel`s over mocks on loopback. */
import { OpenAiClient, OpenAiLanguageModel } from "@effect/ai-openai-compat"
import { expect, it } from "@effect/vitest"
import { Effect, Layer, Redacted } from "effect"
import { FetchHttpClient } from "effect/http"
import { Balancer, RateLimiter, Retry } from "effect-resilience"
import { type Answer, serve } from "../../http/support.ts"
import { times } from "../../support/tools.ts"

const json =
  (status: number, body: object, headers = {}): Answer =>
  (response) =>
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body))

const says = (content: string) =>
  json(200, {
    id: "1",
    model: "mock",
    created: 0,
    choices: [{ index: 0, finish_reason: "stop", message: { role: "assistant", content } }],
    usage: { prompt_tokens: 300, completion_tokens: 100, total_tokens: 400 }
  })

const provider = Effect.fnUntraced(function* (name: string, tier: number, answer: Answer) {
  const { seen, url } = yield* Effect.promise(() => serve(answer))
  const client = OpenAiClient.layer({ apiUrl: url, apiKey: Redacted.make(`key-${name}`) }).pipe(
    Layer.provide(FetchHttpClient.layer)
  )
  const model = yield* Effect.provide(OpenAiLanguageModel.make({ model: "mock" }), client)
  return { seen, target: { name, tier, value: { model, tokens: tier === 0 ? 1000 : 30_000 } } }
})

it.live.each([
  {
    primary: "asks for 20 s",
    answer: json(429, { error: { message: "Slow down" } }, { "retry-after": "20" }),
    sent: 1,
    served: 0
  },
  { primary: "has a revoked key", answer: json(401, { error: { message: "Invalid API key" } }), sent: 5, served: 0 },
  {
    primary: "is out of credit",
    answer: json(429, { error: { message: "Pay", code: "insufficient_quota" } }),
    sent: 5,
    served: 0
  },
  { primary: "has its tokens spent", answer: says("first"), sent: 2, served: 2 }
])("The second provider answers when the first $primary", ({ answer, sent, served }) =>
  Effect.gen(function* () {
    const [first, second] = [yield* provider("first", 0, answer), yield* provider("second", 1, says("second"))]
    const providers = yield* Balancer.make({
      targets: [first.target, second.target],
      each: ({ value }) => RateLimiter.make({ limit: served > 0 ? value.tokens : 30_000, window: "1 minute" })
    })
    const ask = providers
      .use(({ model }) => model.generateText({ prompt: "Hello" }))
      .pipe(
        providers.with({ cost: 500, actualCost: ({ usage }) => usage.inputTokens.total! + usage.outputTokens.total! }),
        Retry.make()
      )
    const texts = (yield* times(12, ask)).map(({ text }) => text)
    expect([texts.filter((text) => text === "second").length, first.seen.length]).toEqual([12 - served, sent])
    expect(new Set(second.seen.map(({ headers }) => headers.authorization))).toEqual(new Set(["Bearer key-second"]))
  })
)
