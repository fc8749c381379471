import { Readable } from "node:stream"
import { setTimeout as sleep } from "node:timers/promises"
import Anthropic from "@anthropic-ai/sdk"
import { Effect } from "effect"
import { Bulkhead, Fallback, Retry, Timeout } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import OpenAI from "openai"
import { describe, expect, it } from "vitest"
import { type Answer, eventually, serve, stall } from "../http/support.ts"

const collect = async <A>(items: AsyncIterable<A>) => {
  const all: Array<A> = []
  for await (const item of items) all.push(item)
  return all
}

const messages = [{ role: "user" as const, content: "Hello" }]
const settings = (baseURL: string) => ({ apiKey: "dummy", baseURL, maxRetries: 0 })

const sdks: Record<string, (url: string, signal: AbortSignal) => PromiseLike<AsyncIterable<unknown>>> = {
  OpenAI: (url, signal) =>
    new OpenAI(settings(url)).chat.completions.create({ model: "m", messages, stream: true }, { signal }),
  Anthropic: (url, signal) =>
    new Anthropic(settings(url)).messages.create({ model: "m", max_tokens: 9, messages, stream: true }, { signal })
}

const event = 'event: content_block_delta\ndata: {"type":"content_block_delta"}\n\n'
const begin: Answer = (response) => response.writeHead(200, { "content-type": "text/event-stream" }).write(event)

describe.each(Object.entries(sdks))("guard.stream around %s's SDK", (_, open) => {
  it("holds a permit for as long as each stream", async () => {
    let [running, most] = [0, 0]
    const { url } = await serve((response) => {
      most = Math.max(most, ++running)
      begin(response)
      setTimeout(() => (running--, response.end(event)), 20)
    })
    const guard = Guard.make([Bulkhead.make({ limit: 2, queueLimit: 99 })])
    const all = await Promise.all(
      Array.from({ length: 12 }, () => collect(guard.stream(({ signal }) => open(url, signal))))
    )
    expect([all.flat().length, most <= 2]).toEqual([24, true])
  })

  /** Each begins to read, and gives the way to leave. */
  const readers: Record<string, (items: AsyncGenerator) => () => unknown> = {
    "a loop": (items) => {
      const all = collect(items)
      return () => Promise.all([items.return(undefined), all])
    },
    "a Node stream": (items) => {
      const stream = Readable.from(items).resume()
      return () => stream.destroy()
    },
    "a Node stream that fails": (items) => {
      const stream = Readable.from(items).on("error", () => {})
      return stream.resume().destroy.bind(stream, new Error("The client has gone"))
    }
  }

  describe.each([
    ["before", stall],
    ["after", begin]
  ])("a source that is silent %s its first item", (_, answer) => {
    it.each(Object.entries(readers))("is closed when %s leaves during a read", async (_, read) => {
      const { seen, url } = await serve(answer)
      const guard = Guard.make([Bulkhead.make({ limit: 1 }), Retry.make()])
      const leave = read(guard.stream(({ signal }) => open(url, signal)))
      await eventually(() => expect(seen).toHaveLength(1))
      await sleep(50)
      await leave()
      await eventually(() => expect(seen).toMatchObject([{ closed: true }]))
      await guard.drain()
      expect(await guard.execute(() => "free")).toBe("free")
    })
  })

  it("retries until the first item, and closes the connection when the reader leaves", async () => {
    const { seen, url } = await serve(503, begin)
    const permits = Effect.runSync(Bulkhead.make({ limit: 1 }))
    for await (const item of Guard.make([permits, Retry.make({ delay: 1 })]).stream(({ signal }) =>
      open(url, signal)
    )) {
      expect(item).toEqual({ type: "content_block_delta" })
      break
    }
    await eventually(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true]))
    expect(Effect.runSync(permits.stats).inUse).toBe(0)
  })

  it("gives up a source that falls silent", async () => {
    const { seen, url } = await serve(begin)
    const items = Guard.make(Timeout.make("1 minute")).stream(({ signal }) => open(url, signal), { idle: 50 })
    await expect(collect(items)).rejects.toMatchObject({ _tag: "TimeoutRejected" })
    await eventually(() => expect(seen[0]!.closed).toBe(true))
  })
})

describe("guard.stream", () => {
  async function* from(first: number, breaksAt = Infinity) {
    for (let item = first; item <= 4; item++) {
      if (item === breaksAt) throw new Error("cut")
      yield item
    }
  }

  it("resumes after the last item, and else rejects with what the source threw", async () => {
    const guard = Guard.make(Retry.make({ delay: 1 }))
    expect(await collect(guard.stream(() => from(1, 3), { resume: (last) => from(last + 1) }))).toEqual([1, 2, 3, 4])
    await expect(collect(guard.stream(() => from(1, 3)))).rejects.toThrow("cut")
  })

  it("takes a fallback's items", async () => {
    const guard = Guard.make(Fallback.make({ action: async () => from(3) }))
    expect(await collect(guard.stream(() => from(1, 1)))).toEqual([3, 4])
  })

  it.each(["signal", "dispose"])("gives its permit back on %s, though nobody is reading", async (way) => {
    const permits = Effect.runSync(Bulkhead.make({ limit: 1 }))
    const [guard, controller] = [Guard.make(permits), new AbortController()]
    const items = guard.stream(() => from(1), { signal: controller.signal })
    await items.next()
    expect(Effect.runSync(permits.stats).inUse).toBe(1)
    if (way === "signal") controller.abort(new Error("left"))
    else await guard.dispose()
    await eventually(() => expect(Effect.runSync(permits.stats).inUse).toBe(0))
    await expect(items.next()).rejects.toThrow(way === "signal" ? "left" : "disposed")
  })

  it("names work that gives no async iterable", async () => {
    const items = Guard.make(Retry.make()).stream(() => [1] as never)
    await expect(collect(items)).rejects.toThrow("expected an async iterable")
  })
})

it("A list of strategies is a pipeline with a name", async () => {
  const call = Guard.make([Timeout.make(1)], { name: "search" }).execute(() => new Promise(() => {}))
  await expect(call).rejects.toMatchObject({ source: { pipeline: "search" } })
})

it("guard.drain rejects the calls that wait, and settles after the others", async () => {
  const guard = Guard.make(Bulkhead.make({ limit: 1, queueLimit: 9 }))
  let finish = (_: string) => {}
  const log: Array<string> = []
  const running = guard.execute(() => new Promise<string>((resolve) => (finish = resolve)))
  const waiting = guard.execute(() => "started")
  const drained = guard.drain().then(() => log.push("drained"))
  await expect(waiting).rejects.toMatchObject({ _tag: "BulkheadRejected" })
  log.push("finishing")
  finish("done")
  expect([await running, await drained, log]).toEqual(["done", 2, ["finishing", "drained"]])
})
