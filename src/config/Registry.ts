/** Pipelines by name, which follow a configuration as it changes. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as FileSystem from "effect/FileSystem"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import type { ConfiguredClient } from "../http/kind.ts"
import type { Strategy } from "../kernel/call/types.ts"
import type * as Errors from "../kernel/errors/errors.ts"
import * as Opt from "../kernel/options.ts"
import { type Drainable, drainOf } from "../kernel/pipeline/drained.ts"
import { following } from "../kernel/pipeline/pipeline.ts"
import { log } from "../kernel/runtime/log.ts"
import { coreOf } from "../kernel/strategy/core.ts"
import { toStrategy } from "../kernel/strategy/facade.ts"
import type { InvalidConfig, UnknownPipeline } from "./Errors.ts"
import { type Content, follow, formatOf, inFile, readBytes } from "./internal/file.ts"
import { refuse } from "./internal/problems.ts"
import { LiveRegistry } from "./internal/registry.ts"
import type { PipelineSnapshot, Snapshot } from "./internal/types.ts"
import { type Format, fromUnknown, parse, type PipelineConfig, withOverrides } from "./PipelineConfig.ts"

export type { ConfiguredClient, PipelineSnapshot, Snapshot }

/** What a configured pipeline can fail with. A reload can bring in any strategy, so it is all of them. */
export type Rejection =
  | Errors.TimeoutRejected
  | Errors.BrokenCircuit
  | Errors.IsolatedCircuit
  | Errors.RateLimiterRejected
  | Errors.BulkheadRejected
  | Errors.Throttled
  | Errors.RetryExhausted
  | Errors.StoreUnavailable

export interface Registry {
  /** The pipeline follows every later update. `E` is what the program's own attachments can fail with. */
  get<E = never>(name: string): Effect.Effect<Strategy<Rejection | NoInfer<E>>, UnknownPipeline>
  /** A client of the `http` section, for the option `configured` of `ResilientFetch` and `ResilientHttp`. */
  http(name: string): Effect.Effect<ConfiguredClient, UnknownPipeline>
  /** Replaces all pipelines in one step, or fails and changes nothing. */
  update(config: PipelineConfig): Effect.Effect<void, InvalidConfig>
  readonly snapshot: Effect.Effect<Snapshot>
}

/** The service that `layer` and `layerFile` provide, and that `protect` and `http` require. */
export const Registry: Context.Service<Registry, Registry> = Context.Service<Registry>("effect-resilience/Registry")

export interface Options {
  /** What is not data, under the names that a configuration uses: actions, predicates, hooks, stores, strategies. */
  readonly attach?: { readonly [name: string]: unknown } | undefined
  /** Without it, chaos in a configuration is checked but never strikes. Default `false`. */
  readonly allowChaos?: boolean | undefined
}

export interface FileOptions extends Options {
  /** By default it follows from the file's extension. */
  readonly format?: Format | undefined
  /** A prefix for `PipelineConfig.withOverrides`, which is then applied to each version of the file. */
  readonly overrides?: string | undefined
  /** The time between two reads. A change is in force after at most two. Default 500 ms. */
  readonly pollInterval?: Duration.Input | undefined
}

const fields = { attach: Opt.code("an object", Predicate.isObject), allowChaos: Opt.boolean }
const schema = Opt.struct(fields)
const fileSchema = Opt.struct({
  ...fields,
  format: Opt.choice("json", "yaml", "toml"),
  overrides: Opt.text,
  pollInterval: Opt.period
})

const start = (config: PipelineConfig, options: Options): Effect.Effect<LiveRegistry, InvalidConfig> =>
  Effect.withFiber(({ context }) => {
    const attached = new Map(Object.entries(options.attach ?? {}))
    const live = new LiveRegistry({ attached, allowChaos: options.allowChaos ?? false }, context)
    return Effect.as(live.apply(config), live)
  })

const expose = (live: LiveRegistry): Registry => ({
  // No type can follow what a file says, so a pipeline has the widest that the built-in strategies give.
  get: <E>(name: string) => live.get(name) as Effect.Effect<Strategy<Rejection | E>, UnknownPipeline>,
  http: (name) => live.http(name),
  update: (config) => live.reload(Effect.flatMap(fromUnknown(config), (read) => live.apply(read))),
  snapshot: live.snapshot()
})

/**
 * Builds the pipelines of a configuration, which then follow each `update`. By default chaos in it never strikes.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Registry } from "effect-resilience/config"
 *
 * const program = Effect.gen(function* () {
 *   const registry = yield* Registry.make({ pipelines: { search: [{ timeout: "1m" }] } })
 *   const search = yield* registry.get("search")
 *   yield* registry.update({ pipelines: { search: [{ timeout: "10ms" }] } })
 *   return (yield* Effect.flip(search(Effect.never)))._tag
 * })
 *
 * console.log(await Effect.runPromise(program)) // TimeoutRejected
 * ```
 */
export const make = (config: PipelineConfig, options: Options = {}): Effect.Effect<Registry, InvalidConfig> =>
  Effect.gen(function* () {
    const given = Opt.validate<Options>("Registry", schema, options)
    return expose(yield* start(yield* fromUnknown(config), given))
  })

/**
 * Provides the `Registry` service from a configuration. By default chaos in it never strikes.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Registry } from "effect-resilience/config"
 *
 * const Pipelines = Registry.layer({ pipelines: { search: [{ timeout: "2s" }] } })
 *
 * const program = Effect.succeed("found").pipe(Registry.protect("search"), Effect.provide(Pipelines))
 * console.log(await Effect.runPromise(program)) // found
 * ```
 */
export const layer = (config: PipelineConfig, options?: Options): Layer.Layer<Registry, InvalidConfig> =>
  Layer.effect(Registry, make(config, options))

/**
 * Provides the `Registry` service from a file, which it reads again every 500 ms by default. A file that is bad at the
 * start fails the Layer. Later it is reported, and the configuration in force stays.
 *
 * ```ts
 * import { Registry } from "effect-resilience/config"
 *
 * export const Pipelines = Registry.layerFile("resilience.yaml", { overrides: "APP" })
 * ```
 */
export const layerFile = (
  path: string,
  options: FileOptions = {}
): Layer.Layer<Registry, InvalidConfig, FileSystem.FileSystem> =>
  Layer.effect(
    Registry,
    Effect.gen(function* () {
      const given = Opt.validate<FileOptions>("Registry.layerFile", fileSchema, options)
      const { overrides, pollInterval = 500 } = given
      const format = given.format ?? (yield* formatOf(path))
      const read = (bytes: Uint8Array): Effect.Effect<PipelineConfig, InvalidConfig> =>
        Effect.flatMap(parse(bytes, format), (config) =>
          overrides === undefined ? Effect.succeed(config) : withOverrides(config, overrides)
        )
      const initial = yield* readBytes(path)
      const live = yield* start(yield* read(initial), given)
      const reload = (content: Content): Effect.Effect<void> =>
        Effect.fromResult(content).pipe(
          Effect.flatMap(read),
          Effect.flatMap((config) => live.keepingThoseInUse(config)),
          Effect.flatMap((config) => live.apply(config)),
          // Whatever goes wrong with one version, the next must still be picked up.
          Effect.catchDefect((defect) => refuse(`it could not be loaded: ${String(defect)}`)),
          (attempt) => live.reload(inFile(path, attempt), (message) => log("Error", message)),
          Effect.ignore
        )
      yield* Effect.forkScoped(follow(path, pollInterval, initial, reload), { startImmediately: true })
      return expose(live)
    }).pipe((opening) => inFile(path, opening))
  )

/** The pipeline of that name, as a Strategy that requires the service. `E` is as for `get`. */
export const protect = <E = never>(name: string): Strategy<Rejection | UnknownPipeline | NoInfer<E>, Registry> => {
  const standIn: Drainable = {
    kind: "pipeline",
    name,
    options: {},
    drain: () => Registry.use((registry) => Effect.flatMap(registry.get(name), drainOf)),
    link: (next, pipeline) => {
      const through = following(next, pipeline)
      return (call) =>
        Effect.withFiber(({ context }) =>
          Effect.flatMap(Context.getUnsafe(context, Registry).get(name), (found) => through(coreOf(found), call))
        )
    }
  }
  return toStrategy(standIn)
}

/** A client of the service's `http` section, for the option `configured` of `ResilientFetch` and `ResilientHttp`. */
export const http = (name: string): Effect.Effect<ConfiguredClient, UnknownPipeline, Registry> =>
  Registry.use((registry) => registry.http(name))
