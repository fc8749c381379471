import { describe, expect, it } from "vitest"
import { servers, unreliable } from "./servers.ts"
import { judge, simulate, workloads } from "./simulate.ts"

describe.each(Object.entries(servers))("%s", (_, model) => {
  it.for(["steady", "jitter", "skew", "3 clients"])("meets every bound under the workload %s", async (name) => {
    expect((await judge(model, workloads[name]!)).misses).toEqual([])
  })

  it("has a cold burst completed in time by the batch preset", async () => {
    const [ideal, batch] = [await simulate(model, {}, "ideal"), await simulate(model, {}, "batch")]
    expect(batch.completed).toBe(batch.calls)
    expect(batch.millis / ideal.millis).toBeLessThan(1.25)
  })
})

describe("with no options, every call is completed", () => {
  it.for([
    ["Bucket of 50 a minute, Anthropic", 200, 5],
    ["30,000 tokens a minute, OpenAI", 100, 5],
    ["nginx, bare 429", 300, 10],
    ["nginx, 503", 300, 10],
    ["Discord, 5 in 5 s for each of 20 channels", 200, 10]
  ] as const)("%s: %i calls, %i at a time", async ([name, calls, callers]) => {
    expect((await simulate(servers[name]!, { callers }, "interactive", 1, calls)).completed).toBe(calls)
  })
})

it.for([503, 429])(
  "a batch takes at most twice as long as plain retries when 30%% of calls draw a random %i",
  async (status) => {
    for (const seed of [1, 2, 3]) {
      const run = (contender: "batch" | "plain") =>
        simulate(unreliable(0.3, status), { callers: 10 }, contender, seed, 300)
      expect((await run("batch")).millis / (await run("plain")).millis).toBeLessThan(2)
    }
  }
)
