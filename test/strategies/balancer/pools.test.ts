import { describe, expect, it } from "vitest"
import { contenders, ours, type Pool, pools, run } from "./pools.ts"

const shortened = (pool: Pool): Pool => ({ seconds: 40, ...pool })

describe.each([1, 2])("On seed %d,", (seed) => {
  const figures = (name: keyof typeof pools, contender = ours) => run(shortened(pools[name]), contender, seed)

  it.each([
    ["One is ten times slower", 175],
    ["One is three times slower, 5 calls a second", 175],
    ["2, 4, 8 and 16 workers", 200],
    ["Two of four are half as fast, 85% busy", 250]
  ] as const)("%s: 99% succeed, with a p99 under %d ms", async (name, bound) => {
    const { p99, succeeded } = (await figures(name))()
    expect(succeeded).toBeGreaterThan(0.99)
    expect(p99).toBeLessThan(bound)
  })

  it.each([
    "One refuses connections",
    "One fails at once",
    "One hangs",
    "One hangs, 5 calls a second",
    "One fails a third of its calls"
  ] as const)("%s: it does as well as ejection", async (name) => {
    const [own, peer] = [(await figures(name))(), (await figures(name, contenders["Least connections, ejecting"]))()]
    expect(own.succeeded).toBeGreaterThan(peer.succeeded - 0.01)
    expect(own.p99).toBeLessThan(1.25 * peer.p99)
  })

  it("the one sound target of five is soon found", async () => {
    expect((await figures("Four of five fail at once"))(5).succeeded).toBeGreaterThan(0.99)
  })

  it("a rest does not overload the others", async () => {
    const [flaky, gone] = [
      await figures("Two of three fail 30%, and all are needed"),
      await figures("One of two is gone for 2 s, and both are needed")
    ]
    expect([flaky().succeeded > 0.78, flaky(5).p99 < 175, gone().succeeded, gone(15).p99 < 175]).toEqual([
      true,
      true,
      1,
      true
    ])
  })

  it("if all fail a fifth of their calls, no more fail and the shares stay even", async () => {
    const { first, succeeded } = (await figures("All fail a fifth"))()
    expect([first, succeeded]).toEqual([expect.closeTo(0.2, 1), expect.closeTo(0.8, 1.7)])
  })

  it.each(["All are down for 5 s", "All hang for 5 s"] as const)("%s: all is well a second later", async (name) => {
    const { p99, succeeded } = (await figures(name))(26, 28)
    expect([succeeded, p99 < 175]).toEqual([1, true])
  })

  it("a revoked key fails no call, and gets few", async () => {
    const { first, succeeded } = (await figures("One of three keys is revoked"))()
    expect([succeeded, first < 0.03]).toEqual([1, true])
  })

  it("no call waits for a tier that asks for 20 s, which is used again afterwards", async () => {
    const during = await figures("The first tier asks for 20 s")
    expect([during().succeeded, during().p99 < 175, during(11, 30).first, during(30.01).first]).toEqual([1, true, 0, 1])
  })
})
