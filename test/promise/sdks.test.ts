/** The errors of real clients, from servers on loopback, through a guard with no options. Each client's own retries are off. */
import { createOpenAICompatible } from "@ai-sdk/openai-compatible"
import { GetObjectCommand, S3Client } from "@aws-sdk/client-s3"
import { GoogleGenAI } from "@google/genai"
import { Client as Notion } from "@notionhq/client"
import { LogLevel, WebClient } from "@slack/web-api"
import { generateText } from "ai"
import axios from "axios"
import { Duration, Effect } from "effect"
import { CircuitBreaker, Pipeline, Retry, Telemetry } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import got from "got"
import OpenAI from "openai"
import { describe, expect, it } from "vitest"
import { type Answer, serve } from "../http/support.ts"

const key = "dummy"

const clients: Record<string, (url: string) => Promise<unknown>> = {
  axios: (url) => axios.get(url, { proxy: false }),
  got: (url) => got(url, { retry: { limit: 0 } }),
  OpenAI: (url) => new OpenAI({ apiKey: key, baseURL: url, maxRetries: 0 }).models.list(),
  ai: (url) =>
    generateText({
      model: createOpenAICompatible({ name: "mock", apiKey: key, baseURL: url })("model"),
      prompt: "Hello",
      maxRetries: 0
    }),
  Gemini: (url) =>
    new GoogleGenAI({ apiKey: key, vertexai: false, httpOptions: { baseUrl: url } }).models.generateContent({
      model: "model",
      contents: "Hello"
    }),
  Notion: (url) => new Notion({ auth: key, baseUrl: url, retry: false, logger: () => {} }).users.me({}),
  Slack: (url) =>
    new WebClient(key, {
      slackApiUrl: url,
      retryConfig: { retries: 0 },
      rejectRateLimitedCalls: true,
      logLevel: LogLevel.ERROR
    }).auth.test(),
  S3: (url) =>
    new S3Client({
      endpoint: url,
      region: "us-east-1",
      forcePathStyle: true,
      defaultsMode: "legacy",
      credentials: { accessKeyId: key, secretAccessKey: key },
      maxAttempts: 1
    }).send(new GetObjectCommand({ Bucket: "bucket", Key: "key" }))
}

/** Google states the wait in the body. */
const failure =
  (client: string, status: number): Answer =>
  (response) => {
    const details = status === 429 && client === "Gemini" ? [{ retryDelay: "7s" }] : []
    const wait = status === 429 ? { "retry-after": "7" } : {}
    if (client === "S3") return response.writeHead(status, wait).end("<Error><Code>Trouble</Code></Error>")
    response.writeHead(status, { "content-type": "application/json", ...wait })
    response.end(JSON.stringify({ error: { code: status, message: "Trouble", details } }))
  }

describe.each(Object.entries(clients))("Under a default guard, %s", (name, call) => {
  /** The call is given up at its first retry, whose wait is all that the test needs. */
  const run = async (status: number) => {
    const { seen, url } = await serve(failure(name, status))
    const [breaker, controller] = [Effect.runSync(CircuitBreaker.make()), new AbortController()]
    let [wait, thrown]: [number | undefined, unknown] = [undefined, undefined]
    const layer = Telemetry.listen((event) => {
      if (event._tag !== "Retry") return
      wait = Duration.toMillis(event.delay)
      queueMicrotask(() => controller.abort())
    })
    const guard = Guard.make(Pipeline.make("sdk", [breaker, Retry.make()]), { layer })
    const work = () => call(url).catch((error: unknown) => Promise.reject((thrown = error)))
    await guard.executeAndCapture(work, { signal: controller.signal })
    await guard.dispose()
    expect(seen).toHaveLength(1)
    return { wait, counted: Effect.runSync(breaker.health).failures, transient: ResilientHttp.isTransient(thrown) }
  }

  it.each([400, 401, 404])("has its %d neither repeated nor counted", async (status) =>
    expect(await run(status)).toEqual({ wait: undefined, counted: 0, transient: false })
  )

  it("has its 503 repeated and counted", async () =>
    expect(await run(503)).toEqual({
      wait: expect.toSatisfy((wait: number) => wait >= 150 && wait <= 250),
      counted: 1,
      transient: true
    }))

  it("has the wait of its 429 obeyed, and no failure counted", async () =>
    expect(await run(429)).toEqual({
      wait: expect.toSatisfy((wait: number) => wait >= 7000 && wait <= 8400),
      counted: 0,
      transient: true
    }))
})
