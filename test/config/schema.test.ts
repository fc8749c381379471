import { readFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, JsonSchema, Schema, SchemaRepresentation } from "effect"
import { PipelineConfig } from "effect-resilience/config"
import { configSchema } from "../../scripts/config-schema.ts"
import { root } from "../support/process.ts"
import { everyKind, only } from "./support.ts"

const shipped = readFileSync(join(root, "config.schema.json"), "utf8")

// Effect cannot import a pattern for keys beside named ones.
const { patternProperties: _, ...withoutAnchors } = JSON.parse(shipped)

const imported = SchemaRepresentation.fromJsonSchemaDocument(JsonSchema.fromSchemaDraft07(withoutAnchors), {
  patterns: "apply"
})

const verdicts = (data: unknown) =>
  Effect.gen(function* () {
    const decode = Schema.decodeUnknownEffect(imported as Schema.Codec<unknown>, { onExcessProperty: "error" })
    const [schema, reader] = [yield* Effect.exit(decode(data)), yield* Effect.exit(PipelineConfig.fromUnknown(data))]
    return { schema: Exit.isSuccess(schema), reader: Exit.isSuccess(reader) }
  })

describe("config.schema.json", () => {
  it("is what `npx tsx scripts/config-schema.ts` writes", () => {
    expect(shipped).toBe(configSchema())
  })

  it.effect.each([
    everyKind,
    Effect.runSync(PipelineConfig.fromUnknown(everyKind)),
    { $schema: "./config.schema.json", pipelines: {} },
    only("retry", { bulkhead: null }),
    only(...["200ms", "1.5m", "1m30s", "2 seconds", "PT30S", "00:00:30", "infinite"].map((timeout) => ({ timeout })))
  ])("accepts what the reader accepts (%#)", (data) =>
    Effect.map(verdicts(data), (both) => expect(both).toEqual({ schema: true, reader: true }))
  )

  it.effect.each([
    {},
    { pipelines: {}, pipeline: {} },
    only("timeout"),
    only("rateLimiter"),
    only({ retyr: {} }),
    only({ retry: {}, timeout: "1s" }),
    only({ retry: { retries: 1 } }),
    only({ retry: { maxRetries: 1.5 } }),
    only({ retry: { backoff: "steep" } }),
    only({ retry: { budget: { ratio: -1 } } }),
    only({ timeout: 30 }),
    only({ timeout: "30" }),
    only({ timeout: "P1M" }),
    only({ circuitBreaker: { failureRatio: 0 } }),
    only({ circuitBreaker: { breakDuration: "infinite" } }),
    only({ keyed: { strategies: [{ caching: {} }] } })
  ])("refuses, as the reader does, %j", (data) =>
    Effect.map(verdicts(data), (both) => expect(both).toEqual({ schema: false, reader: false }))
  )
})
