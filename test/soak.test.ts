import { expect, it } from "vitest"
import { node } from "./support/process.ts"

it("accounts for every call, permit, fiber and timer after a short soak", async () => {
  const { stderr, stdout } = await node(["--expose-gc", "--import", "tsx", "bench/soak.ts", "20000", "short"], {
    TSX_TSCONFIG_PATH: "tsconfig.build.json"
  })
  expect(stderr).toBe("")
  expect(stdout).toContain("Everything is accounted for.")
})
