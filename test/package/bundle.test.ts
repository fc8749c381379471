import { describe, expect, it } from "vitest"
import { bundle } from "../../scripts/bundle.ts"

describe("A bundle", () => {
  it.each(['import * as Retry from "effect-resilience/Retry"', 'import { Retry } from "effect-resilience"'])(
    "of Retry alone holds no other strategy: %s",
    async (line) => {
      const { modules } = await bundle(`${line}; console.log(Retry.make())`)
      const strategies = modules
        .filter((module) => module.startsWith("dist/strategies/"))
        .map((module) => module.slice(16))
      expect(strategies.toSorted()).toEqual([
        "Retry.js",
        "internal/backoff.js",
        "internal/budget.js",
        "internal/retry.js"
      ])
    }
  )

  it.each(["effect-resilience", "effect-resilience/promise"])(
    "of %s holds no unstable part of Effect, and no other package",
    async (entry) => {
      const { modules } = await bundle(`import * as all from "${entry}"; console.log(all)`)
      const foreign = modules.filter(
        (module) => !/^(dist\/|node_modules\/effect\/dist\/(internal\/.*|\w+\.js)$|<stdin>)/.test(module)
      )
      expect([modules.length > 10, foreign]).toEqual([true, []])
    }
  )
})
