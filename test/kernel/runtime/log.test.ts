import { expect, it } from "vitest"
import { script } from "../../support/process.ts"

const program = (provided: string) =>
  script(`
    import { Effect, Logger } from "effect"
    import { Retry } from "effect-resilience"
    const retry = Retry.make({ maxRetries: 1, delay: 0, delayFor: () => NaN, onRetry: () => { throw new Error("hook") } })
    await Effect.runPromise(Effect.fail("busy").pipe(retry, Effect.ignore, Effect.andThen(Effect.log("own"))${provided}))
  `)

const lines = (text: string) => text.match(/delayFor of Retry|hook for Retry failed|\bown\b/g)

it("Our log lines go to stderr where the program has set no logger, and its own stay on stdout", async () => {
  const { stderr, stdout } = await program("")
  expect([lines(stdout), lines(stderr)]).toEqual([["own"], ["delayFor of Retry", "hook for Retry failed"]])
})

it("They go where a logger of the program's sends them", async () => {
  const { stderr, stdout } = await program(", Effect.provide(Logger.layer([Logger.consoleJson]))")
  expect([lines(stdout), stderr]).toEqual([["delayFor of Retry", "hook for Retry failed", "own"], ""])
})
