import { describe, expect, it } from "vitest"
import { Layer, Logger } from "effect"
import { Caching, CircuitBreaker, Fallback, Hedging, Pipeline, Retry, Telemetry, Timeout } from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { Guard, resilient } from "effect-resilience/promise"
import { reply, serve } from "../http/support.ts"
import { script } from "../support/process.ts"

it("A Guard runs no getter of a result, whoever is watching", async () => {
  const read: Array<string> = []
  class Lazy {}
  const own = new Lazy()
  for (const target of [Lazy.prototype, own])
    for (const name of ["response", "status", "headers", "body", "text", "_tag", "cause", "code"])
      Object.defineProperty(target, name, { get: () => read.push(name), enumerable: true })
  const layer = Layer.mergeAll(Telemetry.layer(), Admin.make({ authorize: () => false }).layer, Logger.layer([]))
  const parts = [
    Timeout.make(5000),
    CircuitBreaker.make(),
    Retry.make(),
    Hedging.make(),
    Caching.make({ ttl: 1000 })
  ] as const
  const guard = Guard.make(Pipeline.make("p", parts), { layer })
  for (const [key, result] of [own, new Lazy(), { response: own }].entries())
    expect((await guard.execute(() => result, { key })) === result).toBe(true)
  expect(read).toEqual([])
  await guard.dispose()
})

it("A process survives streamText of the ai package under a Guard, when the provider answers 503", async () => {
  const { url } = await serve(reply(503))
  const { ok, stdout } = await script(`
    import { createOpenAICompatible } from "@ai-sdk/openai-compatible"
    import { streamText } from "ai"
    import { Retry } from "effect-resilience"
    import { Guard } from "effect-resilience/promise"
    const model = createOpenAICompatible({ name: "mock", baseURL: "${url}", apiKey: "dummy" })("model")
    const onError = ({ error }) => console.log(error.statusCode)
    const result = await Guard.make(Retry.make()).execute(() => streamText({ model, prompt: "hi", maxRetries: 0, onError }))
    for await (const _ of result.textStream);
  `)
  expect([ok, stdout]).toEqual([true, "503\n"])
})

describe("Under a Guard, an action that rejects or throws has failed,", () => {
  const down = () => Promise.reject(new Error("down"))
  const thrower = (): Promise<never> => {
    throw new Error("down too")
  }

  it.for([down, thrower])("so the next fallback runs (%#)", async (action) => {
    const guard = Guard.make(
      Pipeline.make("p", [Fallback.make({ action }), Fallback.make({ action: async () => "third" })])
    )
    expect(await guard.execute(down)).toBe("third")
  })

  it("so a hedge that rejects does not end the attempt that will succeed", async () => {
    const guard = Guard.make(Hedging.make({ delay: 0, action: down }))
    expect(await guard.execute(() => new Promise((resolve) => setTimeout(resolve, 20, "first")))).toBe("first")
  })
})

it("Decorated methods that share a cache never get each other's value", async () => {
  const cache = Guard.make(Caching.make({ ttl: "1 minute" }))
  let loads = 0
  const decorated = (name: string, answer: string) =>
    resilient(cache, (id: number) => ({ key: id }))(async (id: number) => `${answer} ${id} ${++loads}`, {
      kind: "method",
      name
    } as ClassMethodDecoratorContext)
  class Users {
    find = decorated("find", "user")
    order = decorated("order", "order")
  }
  class Teams {
    find = decorated("find", "team")
  }
  const all = async () => [await new Users().find(1), await new Users().order(1), await new Teams().find(1)]
  expect([await all(), await all()]).toEqual(Array(2).fill(["user 1 1", "order 1 2", "team 1 3"]))
})
