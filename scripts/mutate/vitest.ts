/** Stands in for Vitest's runner, so that one process can run single tests again and again. The assertions are Vitest's. */
import { setTimeout } from "node:timers/promises"
import { Effect, Layer, type Scope } from "effect"
import { TestClock, TestConsole } from "effect/testing"

import { chai, vi as original } from "vitest"

export { assert, expect, expectTypeOf } from "vitest"

// Vitest's own needs its runner.
chai.Assertion.addMethod("toSatisfy", function (test: (value: unknown) => boolean) {
  chai.assert(test(chai.util.flag(this, "object")))
})

type Body = (...args: Array<unknown>) => unknown
type Register = (name: string, ...rest: Array<unknown>) => void

export const tests: Array<{ readonly name: string; readonly run: () => Promise<void> }> = []

const path: Array<string> = []
const cleanUps: Array<() => unknown> = []

export const onTestFinished = (cleanUp: () => unknown): void => void cleanUps.push(cleanUp)

export const vi = {
  ...original,
  waitFor: async (check: () => unknown): Promise<unknown> => {
    for (const until = performance.now() + 3000; performance.now() < until; await setTimeout(5)) {
      try {
        return await check()
      } catch {}
    }
    return check()
  },
  stubEnv: (name: string, value: string): void => {
    const before = process.env[name]
    process.env[name] = value
    onTestFinished(() => (before === undefined ? delete process.env[name] : (process.env[name] = before)))
  }
}

/** The tests use these only to undo their stubs and to run Redis, and both are seen to here. */
export const afterEach = (): void => {}
export { afterEach as afterAll, afterEach as beforeAll }

const bodyOf = (rest: Array<unknown>) => rest.find((each) => typeof each === "function") as Body

/** Vitest spreads a case that is a list; `it.effect.each` and `for` do not. */
const withEach = (register: Register, spreads: boolean) => {
  const over =
    (spread: boolean) =>
    (cases: ReadonlyArray<unknown>): Register =>
    (name, ...rest) => {
      for (const [i, each] of cases.entries()) {
        register(`${name} #${i}`, () => (spread && Array.isArray(each) ? bodyOf(rest)(...each) : bodyOf(rest)(each)))
      }
    }
  return Object.assign(register, { each: over(spreads), for: over(false) })
}

const suite = withEach((name, ...rest) => {
  path.push(name)
  bodyOf(rest)()
  path.pop()
}, true)

export const describe = Object.assign(suite, { skipIf: () => suite })

const plain: Register = (name, ...rest) => {
  const run = async () => {
    try {
      await bodyOf(rest)()
    } finally {
      for (const cleanUp of cleanUps.splice(0)) await cleanUp()
      vi.unstubAllGlobals()
    }
  }
  tests.push({ name: [...path, name].join(" > "), run })
}

const providing = (layer: Layer.Layer<never>) =>
  withEach((name, ...rest) => {
    const effect = Effect.suspend(() => bodyOf(rest)() as Effect.Effect<unknown, unknown, Scope.Scope>)
    plain(name, () => Effect.runPromise(Effect.provide(Effect.scoped(effect), layer)))
  }, false)

export const it = Object.assign(withEach(plain, true), {
  effect: providing(Layer.mergeAll(TestConsole.layer, TestClock.layer())),
  live: providing(Layer.empty)
})
