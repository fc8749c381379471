import { expect, it } from "vitest"
import { runGenerated } from "./generated.ts"

it("rejects no call to a generated server that has not told it to wait", async () => {
  let silent = 0
  for (let seed = 0; seed < 320; seed++) {
    const { endings, ownLimit, toldToWait } = await runGenerated(seed)
    if (toldToWait || ownLimit) continue
    silent++
    expect(endings, `seed ${seed}`).not.toHaveProperty("RateLimiterRejected")
  }
  expect(silent).toBeGreaterThan(10)
})
