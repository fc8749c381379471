import { readFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { ConfigProvider, Effect } from "effect"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { kinds } from "../../src/config/internal/kinds.ts"
import { root } from "../support/process.ts"
import { formats } from "./support.ts"

const page = readFileSync(join(root, "docs/configuration.md"), "utf8")
const block = (language: string) => page.split(`\`\`\`${language}\n`)[1]!.split("```")[0]!

describe("the page on configuration", () => {
  it.effect.each(formats)("shows a %s file that loads", (format) =>
    Effect.gen(function* () {
      const config = yield* PipelineConfig.parse(block(format), format)
      const registry = yield* Registry.make(config, { attach: { noResults: () => Effect.succeed([]) } })
      expect((yield* registry.snapshot).pipelines["payments"]!.warnings).toEqual([])
    })
  )

  it.effect("shows variables that apply to its file", () =>
    Effect.gen(function* () {
      const config = yield* PipelineConfig.withOverrides(
        yield* PipelineConfig.parse(block("yaml"), "yaml"),
        "RESILIENCE"
      )
      expect(config).toMatchObject({
        budgets: { bank: { ratio: 0.2 } },
        pipelines: {
          payments: [{}, {}, { retry: { maxRetries: 5 } }, { timeout: { duration: "20s" } }],
          search: [{}, { keyed: { strategies: [{ rateLimiter: { limit: 50 } }] } }, {}]
        }
      })
    }).pipe(Effect.provide(ConfigProvider.layer(ConfigProvider.fromDotEnvContents(block("sh")))))
  )

  it("names every kind", () => {
    expect([...kinds.keys()].filter((kind) => !page.includes(`\`${kind}\``))).toEqual([])
  })
})
