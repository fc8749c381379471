import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { bundle } from "../../scripts/bundle.ts"
import { root } from "../support/process.ts"

describe("A bundle", () => {
  it.each(['import * as Retry from "effect-resilience/Retry"', 'import { Retry } from "effect-resilience"'])(
    "of Retry alone holds no other strategy: %s",
    async (line) => {
      const { modules } = await bundle(`${line}; console.log(Retry.make())`)
      const strategies = modules
        .filter((module) => module.startsWith("dist/strategies/"))
        .map((module) => module.slice(16))
      expect(strategies.toSorted()).toEqual([
        "budget/budgeted.js",
        "budget/store.js",
        "retry/Retry.js",
        "retry/core.js",
        "retry/delays.js",
        "retry/options.js",
        "retry/run.js"
      ])
    }
  )
})

it("the main entry point and /promise import only stable modules of Effect, and its Supervisor", () => {
  const files = ["algorithms", "kernel", "core", "strategies", "telemetry", "promise"].flatMap((folder) =>
    readdirSync(join(root, "src", folder), { recursive: true, encoding: "utf8" })
      .filter((file) => file.endsWith(".ts"))
      .map((file) => join(root, "src", folder, file))
  )
  const imported = new Set(
    files.flatMap((file) =>
      [...readFileSync(file, "utf8").matchAll(/^(?:import|\}).* from "([^.].*)"$/gm)].map(([, name]) => name!)
    )
  )
  const stabilityOf = (name: string) =>
    /@stability (\w+)/.exec(readFileSync(join(root, "node_modules", `${name.replace("/", "/src/")}.ts`), "utf8"))?.[1]
  expect([...imported].filter((name) => stabilityOf(name) !== "stable")).toEqual(["effect/Supervisor"])
})
