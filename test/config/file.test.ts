import { mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { describe, expect, it } from "@effect/vitest"
import { ConfigProvider, Context, Effect, Layer } from "effect"
import { TestClock } from "effect/testing"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { captureEvents, captureLogs, endOf, pendingSleeps, tick } from "../support/tools.ts"

const folder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "resilience-"))),
  (path) => Effect.sync(() => rmSync(path, { recursive: true }))
)

const yaml = (limit: number) => `pipelines:\n  other: []\n  p:\n    - bulkhead: { limit: ${limit} }\n`

/** Makes the watcher read once. It is done with the real file when it is asleep again. */
const poll = Effect.gen(function* () {
  yield* tick(500)
  while ((yield* pendingSleeps) === 0) yield* TestClock.withLive(Effect.sleep(1))
})

const pollTwice = Effect.andThen(poll, poll)

const layerFile = (path: string, options?: Registry.FileOptions) =>
  Layer.provide(Registry.layerFile(path, options), NodeFileSystem.layer)

const following = (path: string, options?: Registry.FileOptions) =>
  Effect.gen(function* () {
    const { events, layer } = captureEvents()
    const registry = Context.get(yield* Layer.build(Layer.provide(layerFile(path, options), layer)), Registry.Registry)
    const limit = Effect.map(registry.snapshot, ({ pipelines }) => pipelines["p"]?.strategies[0]?.state.limit)
    const reports = () =>
      events.splice(0).map((event) => (event._tag === "ConfigRejected" ? event.message : event._tag))
    return { registry, limit, reports }
  })

const file = (text: string, name = "pipelines.yaml") =>
  Effect.map(folder, (dir) => {
    writeFileSync(join(dir, name), text)
    return join(dir, name)
  })

describe("Registry.layerFile", () => {
  it.effect("follows writes in place and an editor's renames, and reports each change once", () =>
    Effect.gen(function* () {
      const path = yield* file(yaml(1))
      const { limit, reports } = yield* following(path)
      yield* pollTwice
      expect([yield* limit, reports()]).toEqual([1, []])
      writeFileSync(path, yaml(2))
      yield* Effect.andThen(pollTwice, pollTwice)
      expect([yield* limit, reports()]).toEqual([2, ["ConfigReloaded"]])
      for (const next of [3, 4]) {
        renameSync(path, `${path}~`)
        yield* poll
        writeFileSync(`${path}.tmp`, yaml(next))
        renameSync(`${path}.tmp`, path)
        yield* pollTwice
        expect([yield* limit, reports()]).toEqual([next, ["ConfigReloaded"]])
      }
    })
  )

  it.effect("follows a symlink that is swapped, as in a Kubernetes ConfigMap", () =>
    Effect.gen(function* () {
      const dir = yield* folder
      const publish = (limit: number) => {
        mkdirSync(join(dir, `v${limit}`))
        writeFileSync(join(dir, `v${limit}`, "pipelines.yaml"), yaml(limit))
        symlinkSync(`v${limit}`, join(dir, "..data_tmp"))
        renameSync(join(dir, "..data_tmp"), join(dir, "..data"))
        rmSync(join(dir, `v${limit - 1}`), { recursive: true, force: true })
      }
      publish(1)
      symlinkSync(join("..data", "pipelines.yaml"), join(dir, "pipelines.yaml"))
      const { limit } = yield* following(join(dir, "pipelines.yaml"))
      for (const next of [2, 3]) {
        publish(next)
        yield* pollTwice
        expect(yield* limit).toBe(next)
      }
    })
  )

  it.effect.each([
    ["bad", yaml(0), "pipelines.p[0].bulkhead.limit: expected an integer from 1, found 0"],
    ["empty", "", "it is empty"],
    ["cut inside a value", yaml(25).slice(0, -4), "it is not valid YAML"],
    [
      "cut before a list",
      "pipelines:\n  other: []\n  p:\n",
      "pipelines.p: expected a list of strategies, found nothing"
    ],
    ["cut before a pipeline in use", "pipelines:\n  other: []\n", "pipelines.p: missing, but the program uses it"],
    ["too large", yaml(2).padEnd(1_000_001), "it is larger than 1 MB"],
    ["gone", undefined, "it cannot be read (NotFound)"]
  ] as const)("reports a file that is %s once, keeps the old one, and picks up the next", ([, text, cause]) =>
    Effect.gen(function* () {
      const path = yield* file(yaml(1))
      const { limit, registry, reports } = yield* following(path)
      yield* registry.get("p")
      if (text === undefined) rmSync(path)
      else writeFileSync(path, text)
      yield* Effect.andThen(pollTwice, pollTwice)
      const report = expect.stringContaining(`Invalid configuration in ${path}: ${cause}`)
      expect([yield* limit, reports(), (yield* registry.snapshot).rejected]).toEqual([1, [report], report])
      writeFileSync(path, yaml(2))
      yield* pollTwice
      expect([yield* limit, reports(), (yield* registry.snapshot).rejected]).toEqual([2, ["ConfigReloaded"], undefined])
    })
  )

  it.effect("passes over a valid beginning while the file still grows", () =>
    Effect.gen(function* () {
      const path = yield* file(yaml(1))
      const { limit, reports } = yield* following(path)
      for (const text of [
        "pipelines:\n  p:\n    - bulkhead:\n",
        "pipelines:\n  p:\n    - bulkhead:\n        limit: 2"
      ]) {
        writeFileSync(path, text)
        yield* poll
        expect(yield* limit).toBe(1)
      }
      writeFileSync(path, "5\n", { flag: "a" })
      yield* pollTwice
      expect([yield* limit, reports()]).toEqual([25, ["ConfigReloaded"]])
    })
  )

  it.effect("applies the overrides to each version", () =>
    Effect.gen(function* () {
      const path = yield* file(yaml(1))
      const provider = ConfigProvider.layer(ConfigProvider.fromEnvRecord({ APP_PIPELINES_P_BULKHEAD_LIMIT: "9" }))
      const { limit, reports } = yield* Effect.provide(following(path, { overrides: "APP" }), provider)
      writeFileSync(path, yaml(2))
      yield* pollTwice
      expect([yield* limit, reports()]).toEqual([9, ["ConfigReloaded"]])
    })
  )

  it.effect("logs a refusal when nobody listens, and stops with its Layer", () =>
    Effect.gen(function* () {
      const path = yield* file(yaml(1))
      const logs = captureLogs()
      const spoil = Effect.andThen(
        Effect.sync(() => writeFileSync(path, "")),
        pollTwice
      )
      yield* Effect.provide(spoil, Layer.provide(layerFile(path), logs.layer))
      expect(logs.lines).toMatchObject([{ level: "Error", message: `Invalid configuration in ${path}: it is empty` }])
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("fails when the file is bad from the start", () =>
    Effect.gen(function* () {
      expect(yield* endOf(following(yield* file(yaml(0))))).toBe("InvalidConfig")
    })
  )
})

describe("PipelineConfig.fromFile", () => {
  it.effect("takes the format from the extension or the option, and names the file in an error", () =>
    Effect.gen(function* () {
      const empty = { budgets: {}, pipelines: {} }
      const unmarked = yield* file("[pipelines]", "pipelines.conf")
      expect(yield* PipelineConfig.fromFile(yield* file('{"pipelines":{}}', "a.JSONC"))).toEqual(empty)
      expect(yield* PipelineConfig.fromFile(yield* file("[pipelines]", "a.toml"))).toEqual(empty)
      expect(yield* PipelineConfig.fromFile(unmarked, { format: "toml" })).toEqual(empty)
      expect((yield* Effect.flip(PipelineConfig.fromFile(unmarked))).message).toBe(
        `Invalid configuration in ${unmarked}: its name does not end in .json, .yaml or .toml; give the format`
      )
      expect((yield* Effect.flip(PipelineConfig.fromFile(yield* folder, { format: "json" }))).message).toMatch(
        /not a file$/
      )
    }).pipe(Effect.provide(NodeFileSystem.layer))
  )
})
