/** Files as people and their templates write them. */
import { readdirSync, readFileSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import { ConfigProvider, Effect } from "effect"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { captureLogs } from "../support/tools.ts"
import { only, problemsOf } from "./support.ts"

const yaml = (text: string) => PipelineConfig.parse(text, "yaml")
const retrying = (options: string) => yaml(`pipelines:\n  p:\n    - retry:\n        ${options}\n`)

it.effect.each(['["A","B"]', "[A, B]", " ['A', 'B'] ", "A,B"])("A variable holds the list %s", (value) =>
  Effect.gen(function* () {
    const env = ConfigProvider.layer(ConfigProvider.fromEnvRecord({ APP_PIPELINES_P_RETRY_HANDLE: value }))
    expect((yield* Effect.provide(PipelineConfig.withOverrides(only("retry"), "APP"), env)).pipelines).toEqual({
      p: [{ retry: { handle: ["A", "B"] } }]
    })
  })
)

it.effect("1M is ambiguous in a variable and in an HTTP client too", () =>
  Effect.gen(function* () {
    const env = ConfigProvider.layer(ConfigProvider.fromEnvRecord({ APP_PIPELINES_P_0_TIMEOUT: "1M" }))
    for (const reading of [
      PipelineConfig.fromConfig("APP"),
      PipelineConfig.withOverrides(only({ timeout: "1s" }), "APP"),
      yaml("http: { api: { totalTimeout: 1M } }")
    ]) {
      expect(yield* problemsOf(Effect.provide(reading, env))).toEqual([expect.stringContaining('"1M" is ambiguous')])
    }
  })
)

it.effect.each([
  "[TimeoutRejected ApiError]",
  "<no value>",
  "${TAGS}",
  "$TAGS",
  '"{{ .tags }}"',
  '["${TAGS}"]',
  "'[A, B'",
  "__TAGS__",
  '"@tags@"'
])("handle: %s is refused", (value) =>
  Effect.map(problemsOf(retrying(`handle: ${value}`)), (problems) =>
    expect(problems).toEqual([expect.stringMatching(/^pipelines.p\[0\].retry.handle: .* is no error tag/)])
  )
)

it.effect.each([
  ["[TimeoutRejcted]", ["did you mean TimeoutRejected?"]],
  ["[retryable]", ["did you mean retryable, without the brackets?"]],
  ["[Retriable]", ["did you mean retryable, without the brackets?"]],
  [
    "[Timeout, RateLimited, BulkheadFull]",
    ["TimeoutRejected", "RateLimiterRejected", "BulkheadRejected"].map((tag) => `did you mean ${tag}?`)
  ],
  ['["*", all]', Array(2).fill("it matches only an error with that very _tag. To handle all, leave the option out.")],
  ["None", ["it matches only an error with that very _tag. To handle none, write []."]],
  ["[5xx]", ["statuses are compared whole. List each."]],
  ['[503, "429", ECONNRESET]', []],
  ["A|B", ["tags are compared whole. List each, with commas between them."]],
  ['[TimeoutError, "@app/Throttle/Error", SqlError.DeadlockError, BulkheadRejected.QueueFull]', []]
] as const)("handle: %s draws the warnings %j", ([value, warnings]) =>
  Effect.gen(function* () {
    const { layer, lines } = captureLogs()
    yield* Effect.provide(Registry.make(yield* retrying(`handle: ${value}`)), layer)
    expect(lines.map(({ message }) => message.split("; ")[1])).toEqual(warnings)
  })
)

it.effect.each([
  ["pipelines:\n  a: []\n  p:\n    - retry: { delay: 1s, handle: [A }\n  q: []\n", 4],
  ["pipelines: {\n  a: [],\n  p: [retry]]\n  , q: []\n}\n", 3],
  ["pipelines:\n  p:\n    - retry: { delay: 1s\n    - timeout: 1s\n", 4],
  ["pipelines:\n  p:\n    - retry:\n        handle: *\n    - timeout: 1s\n", 4]
] as const)("A syntax error in braces has its line: %j", ([text, line]) =>
  Effect.map(problemsOf(yaml(text)), (problems) =>
    expect(problems).toEqual([expect.stringMatching(` at line ${line}$`)])
  )
)

it.effect.each([
  "x-retry: &r { maxRetries: 2 }\npipelines: { p: [retry: *r] }",
  "pipelines:\n  p: [\n    retry: {\n      maxRetries: 2\n    }\n  ]\n",
  "%YAML 1.2\n---\npipelines: { p: [retry: { maxRetries: !!int '2' }] }\n...\n",
  "---\n# Source: chart\n---\npipelines: { p: [retry: { maxRetries: 2 }] }\n---\n"
])("It reads %j", (text) =>
  Effect.map(yaml(text), ({ pipelines }) => expect(pipelines).toEqual({ p: [{ retry: { maxRetries: 2 } }] }))
)

it.effect("A template that was not filled in is no name", () =>
  Effect.map(problemsOf(yaml("http: {{ .clients }}")), (problems) =>
    expect(problems).toEqual(["http: expected names; fill in the template"])
  )
)

it.effect("Two documents with content are refused", () =>
  Effect.map(problemsOf(yaml("pipelines: {}\n---\npipelines: {}")), (problems) =>
    expect(problems).toEqual([expect.stringContaining("expected one document, found 2")])
  )
)

it.effect.each(["MaxRetryAttempts", "maxAttempts", "retries"])("%s suggests maxRetries", (name) =>
  Effect.map(problemsOf(retrying(`${name}: 2`)), (problems) =>
    expect(problems).toEqual([expect.stringMatching(/-> maxRetries$/)])
  )
)

/** Each `.read.json` is what the first release made of the file beside it. */
const folder = new URL("version1/", import.meta.url)

it.effect.each(readdirSync(folder).filter((file) => !file.endsWith(".read.json")))(
  "%s reads as it did in the first release",
  (file) =>
    Effect.gen(function* () {
      const config = yield* PipelineConfig.parse(
        readFileSync(new URL(file, folder)),
        file.split(".")[1] as PipelineConfig.Format
      )
      expect(config).toEqual(JSON.parse(readFileSync(new URL(`${file}.read.json`, folder), "utf8")))
    })
)
