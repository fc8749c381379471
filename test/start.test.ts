import { expect, it } from "vitest"
import { node } from "./support/process.ts"

it("npm start shows the defaults at work, and counts every call", async () => {
  const { ok, stderr, stdout } = await node(["--import", "tsx", "examples/flaky-server/main.ts"], {
    TSX_TSCONFIG_PATH: "tsconfig.build.json"
  })
  expect({ ok, stderr }).toEqual({ ok: true, stderr: "" })
  expect(stdout).toMatch(/circuit opened.*circuit closed.*quota low/s)
  const rows = [...stdout.matchAll(/^(\S+) +(unprotected|defaults) +(\d+) +(\d+) +\d+ +\d+ +(\d+)$/gm)]
  expect(rows.map(([, , , ...counts]) => counts.slice(0, 2).reduce((sum, count) => sum + Number(count), 0))).toEqual(
    Array(10).fill(50)
  )
  const reached = rows.filter(([, phase]) => phase === "down").map((row) => Number(row[5]))
  expect(reached[1]).toBeLessThan(reached[0]!)
})
