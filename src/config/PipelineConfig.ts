/** Pipelines as data: from a file, a text, an object or Effect's `Config`. */
import * as Effect from "effect/Effect"
import type * as FileSystem from "effect/FileSystem"
import type { InvalidConfig } from "./Errors.ts"
import { decode } from "./internal/decode.ts"
import { formatOf, inFile, readBytes } from "./internal/file.ts"
import { applyVariables } from "./internal/overrides.ts"
import { Problems } from "./internal/problems.ts"
import { type Format, readData } from "./internal/text.ts"
import type { PipelineConfig, Step } from "./internal/types.ts"
import { variablesUnder } from "./internal/variables.ts"

export type { Format, PipelineConfig, Step }

/**
 * Reads and checks a configuration in JSON, YAML or TOML. Bytes are UTF-8, or UTF-16 with a byte-order mark. JSON may
 * have comments and trailing commas.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { PipelineConfig } from "effect-resilience/config"
 *
 * const config = await Effect.runPromise(PipelineConfig.parse("pipelines: { search: [timeout: PT2S] }", "yaml"))
 * console.log(JSON.stringify(config.pipelines)) // {"search":[{"timeout":{"duration":"2s"}}]}
 * ```
 */
export const parse = (input: string | Uint8Array, format: Format): Effect.Effect<PipelineConfig, InvalidConfig> =>
  Effect.suspend(() => {
    const problems = new Problems()
    return Effect.flatMap(readData(input, format, problems), (data) => decode(data, problems))
  })

/**
 * Checks data that is already parsed, such as one section of a larger file.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { PipelineConfig } from "effect-resilience/config"
 *
 * const config = await Effect.runPromise(PipelineConfig.fromUnknown({ pipelines: { search: [{ timeout: "2s" }] } }))
 * console.log(Object.keys(config.pipelines ?? {})) // [ 'search' ]
 * ```
 */
export const fromUnknown = (data: unknown): Effect.Effect<PipelineConfig, InvalidConfig> => decode(data)

/**
 * Reads and checks a configuration file once. The format follows from the file's extension, unless it is given.
 *
 * ```ts
 * import { PipelineConfig } from "effect-resilience/config"
 *
 * export const config = PipelineConfig.fromFile("resilience.conf", { format: "yaml" })
 * ```
 */
export const fromFile = (
  path: string,
  options: { readonly format?: Format | undefined } = {}
): Effect.Effect<PipelineConfig, InvalidConfig, FileSystem.FileSystem> =>
  inFile(
    path,
    Effect.gen(function* () {
      const format = options.format ?? (yield* formatOf(path))
      return yield* parse(yield* readBytes(path), format)
    })
  )

/**
 * Reads a whole configuration from Effect's `ConfigProvider`, as in `APP_PIPELINES_SEARCH_0_TIMEOUT=2s`.
 *
 * ```ts
 * import { ConfigProvider, Effect } from "effect"
 * import { PipelineConfig } from "effect-resilience/config"
 *
 * const provider = ConfigProvider.fromEnv({ env: { APP_PIPELINES_SEARCH_0_TIMEOUT: "2s" } })
 * const config = await Effect.runPromise(Effect.provide(PipelineConfig.fromConfig("APP"), ConfigProvider.layer(provider)))
 * console.log(JSON.stringify(config.pipelines)) // {"search":[{"timeout":{"duration":"2s"}}]}
 * ```
 */
export const fromConfig = (prefix: string): Effect.Effect<PipelineConfig, InvalidConfig> =>
  Effect.flatMap(variablesUnder(prefix), (variables) => applyVariables(variables, undefined))

/**
 * Changes options from Effect's `ConfigProvider`, as in `APP_PIPELINES_SEARCH_RETRY_MAX_RETRIES=5`. Everything under
 * the prefix must name an option of a strategy or a budget that `config` has.
 */
export const withOverrides = (config: PipelineConfig, prefix: string): Effect.Effect<PipelineConfig, InvalidConfig> =>
  Effect.gen(function* () {
    return yield* applyVariables(yield* variablesUnder(prefix), yield* decode(config))
  })
