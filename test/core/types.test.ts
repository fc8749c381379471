import { expect, it } from "vitest"
import { tsc } from "../support/process.ts"

it("gives strategies the exact types that types.check.ts states", async () => {
  expect(await tsc(["-p", "test/core/tsconfig.types.json"])).toEqual({ ok: true, stdout: "", stderr: "" })
})

it("says what to do with a strategy that was not yielded, an action that gives a plain value, and a stream", async () => {
  const { stdout } = await tsc(["-p", "test/core/tsconfig.mistakes.json"])
  expect(stdout).toMatch(/Argument of type 'YieldThisFirst<CircuitBreaker</)
  expect(stdout.match(/is not assignable to type .*UseEffectSucceedOrAnAsyncFunction/g)!.length).toBeGreaterThan(1)
  expect(stdout).toContain("For a Stream, write Streams.protect(strategy)")
})
