import { Effect, Result } from "effect"
import { Yaml } from "effect/encoding"
import { type InvalidConfig, PipelineConfig, Registry } from "effect-resilience/config"

export const formats = ["json", "yaml", "toml"] as const

const inlineToml = (value: unknown): string => {
  if (Array.isArray(value)) return `[${value.map(inlineToml).join(", ")}]`
  if (typeof value !== "object" || value === null) return JSON.stringify(value)
  return `{ ${Object.entries(value).map(tomlEntry).join(", ")} }`
}

const tomlEntry = ([key, value]: [string, unknown]) => `${JSON.stringify(key)} = ${inlineToml(value)}`

/** The same data as a file of each format. */
export const write = (data: object, format: PipelineConfig.Format): string => {
  if (format === "json") return JSON.stringify(data, undefined, 2)
  return format === "yaml" ? Result.getOrThrow(Yaml.stringify(data)) : Object.entries(data).map(tomlEntry).join("\n")
}

/** A configuration whose one pipeline is `p`. */
export const only = (...steps: Array<PipelineConfig.Step>): PipelineConfig.PipelineConfig => ({
  pipelines: { p: steps }
})

export const problemsOf = <A, R>(effect: Effect.Effect<A, InvalidConfig, R>) =>
  Effect.map(Effect.flip(effect), ({ problems }) =>
    problems.map(({ message, nearest, path }) => `${path}: ${message}${nearest === undefined ? "" : ` -> ${nearest}`}`)
  )

export const open = (config: PipelineConfig.PipelineConfig, options?: Registry.Options) =>
  Effect.gen(function* () {
    const registry = yield* Registry.make(config, options)
    const states = Effect.map(registry.snapshot, ({ pipelines }) =>
      pipelines["p"]!.strategies.map(({ state }) => state)
    )
    return { registry, p: yield* registry.get("p"), states }
  })

/** One of every kind. */
export const everyKind: PipelineConfig.PipelineConfig = {
  budgets: { shared: { ratio: 0.1, minPerSecond: 1, window: "10s" } },
  pipelines: {
    p: [
      { chaosFault: { rate: 0, error: "error" } },
      { chaosResult: { rate: 0, value: "value" } },
      { chaosLatency: { rate: 0, delay: "1s" } },
      { chaosBehavior: { rate: 0, action: "action", enabled: false } },
      { timeout: { duration: "2s", mode: "abandon" } },
      { circuitBreaker: { failureRatio: 0.5, slowCall: { after: "1s", ratio: 0.5 }, ignore: ["Other"] } },
      { throttle: { multiplier: 3 } },
      { bulkhead: { limit: 5, queueLimit: "infinite", queueOrder: "newestFirst" } },
      { adaptiveBulkhead: { min: 2, max: 50, initial: 10 } },
      { rateLimiter: { limits: [{ algorithm: "tokenBucket", limit: 5, window: "1s", burst: 2 }] } },
      { hedging: { delay: "1s", budget: { ratio: 0.5 } } },
      { adaptiveHedging: { quantile: 0.9, budget: "shared" } },
      { retry: { maxRetries: 2, delay: 0, handle: { use: "predicate" }, budget: "shared" } },
      { keyed: { maxKeys: 10, strategies: [{ rateLimiter: { limit: 1, window: "1m" } }, "circuitBreaker"] } },
      { caching: { ttl: "1m", sliding: true } },
      { fallback: { action: "action", handle: ["TimeoutRejected"] } },
      { use: "custom" }
    ]
  }
}
