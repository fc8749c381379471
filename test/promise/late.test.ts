import { Context, Effect, Layer } from "effect"
import { Fallback, Hedging, Pipeline, Retry, Timeout } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { describe, expect, it, vi } from "vitest"

describe("an attempt that is cut short", () => {
  it.for([
    [
      "TimeoutError",
      (discard: (value: unknown) => void) =>
        Pipeline.make("p", [Timeout.make({ duration: 5, discard }), Retry.make({ delay: 0 })])
    ],
    [
      "TimeoutError",
      (discard: (value: unknown) => void) => Pipeline.make("p", [Timeout.make(5), Retry.make({ delay: 0, discard })])
    ],
    ["AbortError", (discard: (value: unknown) => void) => Hedging.make({ delay: 5, discard })]
  ] as const)("sees a %s, and has its late value discarded", async ([reason, make]) => {
    const discard = vi.fn()
    let finish!: () => void
    const winner = await Guard.make(make(discard)).execute(({ attempt, signal }) =>
      attempt > 0 ? "winner" : new Promise<string>((resolve) => (finish = () => resolve(signal.reason.name)))
    )
    finish()
    await vi.waitFor(() => expect([winner, discard.mock.calls]).toEqual(["winner", [[reason]]]))
  })
})

describe("a Guard", () => {
  class Name extends Context.Service<Name, string>()("Name") {}
  const named = Fallback.make({ action: () => Name.useSync((name) => name) })

  it("runs with a context that others share", async () => {
    const guard = Guard.make(named, { context: Context.make(Name, "shared") })
    expect(await guard.execute(() => Promise.reject(new Error()))).toBe("shared")
  })

  it("is ready once its layer is built, or says why it is not", async () => {
    const slow = (name: Effect.Effect<string, string>) =>
      Guard.make(named, { layer: Layer.effect(Name, Effect.delay(name, 1)) })
    await expect(slow(Effect.succeed("name")).ready).resolves.toBeUndefined()
    await expect(slow(Effect.fail("no name")).ready).rejects.toBe("no name")
  })
})
