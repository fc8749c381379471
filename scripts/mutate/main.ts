/**
 * Mutation testing of the core, the strategies, and HTTP classification and pacing: `npm run mutate`. With `-- --again` it builds on the last run: it
 * tries new mutants, and those that survived against the tests that are new.
 *
 * The mutants are Stryker's. Its own runner starts Vitest anew for each of them, which takes hours, so this one keeps
 * the tests loaded and runs those that reach the mutant, likeliest first, until one fails.
 */
import { type ChildProcess, fork } from "node:child_process"
import { globSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { availableParallelism } from "node:os"
import { resolve } from "node:path"
import { pathToFileURL } from "node:url"
import { build } from "esbuild"
import { Server } from "../../test/redis/server.ts"
import type { Baseline, Loaded, Trial, Verdict } from "./worker.ts"

const sources = globSync([
  "src/{algorithms,kernel,core,strategies}/**/*.ts",
  "src/http/internal/pacing/*.ts",
  "src/http/internal/{attempt,headers}/*.ts",
  "src/http/internal/{server/refusals,client/repeats}.ts"
])
const testFiles = globSync([
  "test/{core,kernel,strategies,telemetry,http}/**/*.test.ts",
  "test/redis/{contract,controls,pacing}.test.ts",
  "test/admin/Admin.test.ts",
  "test/rpc/*.test.ts",
  "test/testing/workloads.test.ts",
  "test/config/{http,overrides,parse,registry,reload,schema,written}.test.ts",
  "test/promise/{Guard,late,sharing,stream}.test.ts"
]).filter((file) => !/(types|process|scale|sql|fidelity|globalFetch|generated|pools|overloadedHop)\.test/.test(file))
/** These are about scale, need a process of their own, or need Vitest's own runner. */
const leftOut = /1,000 reloads|10,000 good calls|fake timers have|leave nothing behind|a cluster-mode|On \$where, #1/
/** A mutant that outlasts this much testing counts as a survivor, though a slower test might kill it. */
const millisForEachMutant = 2000
const [bundle, reportFile, testsFile] = [
  resolve(".cache/mutants.mjs"),
  "reports/mutants.json",
  "reports/mutant-tests.json"
]

interface Instrumented {
  readonly files: ReadonlyArray<{ readonly name: string; readonly content: string }>
  readonly mutants: ReadonlyArray<{
    readonly id: string
    readonly fileName: string
    readonly replacement: string
    readonly location: Record<"start" | "end", { readonly line: number; readonly column: number }>
  }>
}

// `npm run mutate` installs it: it needs Node 22, and brings all of Babel with it.
const stryker: string = "@stryker-mutator/instrumenter"
const { Instrumenter } = await import(stryker)
const quiet = new Proxy({}, { get: () => () => false })
const { files, mutants }: Instrumented = await new Instrumenter(quiet).instrument(
  sources.map((name) => ({ name: resolve(name), content: readFileSync(name, "utf8"), mutate: true })),
  { plugins: null, excludedMutations: [], ignorers: [] }
)

/** Counting which mutants a test reaches is slow, and only the first run needs it. */
const countOnlyOnce = (text: string) =>
  text.replace(/function (stryCov_\w+)\(\) \{/, "$& if (!process.env.COUNT) return void ($1 = () => {});")

// One Redis serves all workers, which are ended too abruptly to stop one of their own.
const redis = new Server()
await redis.start()
process.on("exit", () => void redis.stop())
const sharedRedis = `export const listen = undefined; export class Server { port = ${redis.port} }`

const shim = resolve("scripts/mutate/vitest.ts")
await build({
  stdin: {
    contents: [`export { tests } from "${shim}"`, ...testFiles.map((file) => `import "./${file}"`)].join("\n"),
    resolveDir: "."
  },
  outfile: bundle,
  bundle: true,
  format: "esm",
  platform: "node",
  ignoreAnnotations: true,
  plugins: [
    {
      name: "mutants",
      setup: (plugin) => {
        plugin.onResolve({ filter: /^[^./]/ }, ({ importer, path }) => {
          if (path.endsWith("vitest") && importer !== shim) return { path: shim }
          return path.startsWith("effect-resilience")
            ? { path: resolve(`src${path.slice(17)}/index.ts`) }
            : { external: true }
        })
        plugin.onLoad({ filter: /\.ts$/ }, ({ path }) => {
          if (path === resolve("test/redis/server.ts")) return { contents: sharedRedis }
          const text = files.find(({ name }) => name === path)?.content ?? readFileSync(path, "utf8")
          return {
            loader: "ts",
            contents: countOnlyOnce(text).replaceAll("import.meta.url", JSON.stringify(pathToFileURL(path).href))
          }
        })
      }
    }
  ]
})

/** The next message, or `undefined` if the worker dies or stays silent. */
const answer = <A>(worker: ChildProcess, limitMillis: number) =>
  new Promise<A | undefined>((done) => {
    const settle = (message?: unknown) => {
      clearTimeout(timer)
      worker.removeAllListeners()
      done(message as A)
    }
    const timer = setTimeout(settle, limitMillis)
    worker.on("message", settle).on("exit", () => settle())
  })

const startWorker = async (...staticMutant: Array<string>) => {
  const worker = fork(resolve("scripts/mutate/worker.ts"), [bundle, ...staticMutant], {
    stdio: ["ignore", "ignore", "ignore", "ipc"],
    execArgv: ["--max-old-space-size=1024"]
  })
  const loaded = await answer<Loaded>(worker, 30_000)
  if (loaded !== undefined) return Object.assign(worker, loaded)
  worker.kill("SIGKILL")
  return undefined
}

process.env["NODE_COMPILE_CACHE"] = resolve(".cache/compiled")
process.env["COUNT"] = "1"
const counters = await Promise.all(Array.from({ length: availableParallelism() }, async () => (await startWorker())!))
const { names, statics } = counters[0]!
const uncounted = [...names.entries()].filter(([, name]) => !leftOut.test(name))
const tests: Array<Baseline & { readonly name: string; readonly index: number; lastKill: string }> = []

/** A test that outlasts a mutant's time would never be used, so it is cut short. */
const count = async (worker: ChildProcess) => {
  for (let next = uncounted.shift(); next !== undefined; next = uncounted.shift()) {
    const [index, name] = next
    worker.send(index)
    const baseline = await answer<Baseline>(worker, millisForEachMutant)
    if (baseline === undefined) {
      worker.kill("SIGKILL")
      worker = (await startWorker())!
    } else if (baseline.failure === undefined) tests.push({ ...baseline, name, index, lastKill: "" })
    // Without Vitest's runner a few tests fail with no mutant. Leaving them out can only lower the score.
    else console.log(`Left out: ${name}: ${baseline.failure.split("\n", 1)[0]}`)
  }
  worker.kill()
}
await Promise.all(counters.map(count))
delete process.env["COUNT"]
console.log(`${mutants.length} mutants, and ${tests.length} tests.`)

/** For each file, what each test is worth: a mutant that few tests reach counts for much. */
const worth = new Map<string, Map<number, number>>()
for (const { fileName, id } of mutants) {
  const inFile = worth.get(fileName) ?? new Map<number, number>()
  worth.set(fileName, inFile)
  const reaching = tests.filter(({ covers }) => id in covers)
  for (const test of reaching)
    inFile.set(test.index, (inFile.get(test.index) ?? 0) + 1 / reaching.length / (test.millis + 5))
}

const keyOf = ({ fileName, location: { end, start }, replacement }: (typeof mutants)[number]) => {
  const lines = readFileSync(fileName, "utf8")
    .split("\n")
    .slice(start.line, end.line + 1)
  const original = lines.join("\n").slice(start.column, end.column - lines.at(-1)!.length || undefined)
  return `${fileName.slice(resolve("src").length + 1)}: ${lines[0]!.trim()} @${start.column}: ${original} => ${replacement}`.replace(
    /\s+/g,
    " "
  )
}

const lastRun = (file: string) =>
  process.argv.includes("--again") ? JSON.parse(readFileSync(file, "utf8")) : undefined
const earlier: Record<string, string> = lastRun(reportFile) ?? {}
const earlierTests = new Set<string>(lastRun(testsFile))
const seen = new Map<string, number>()
const all = mutants.map((mutant) => {
  const key = keyOf(mutant)
  seen.set(key, (seen.get(key) ?? 0) + 1)
  return {
    id: mutant.id,
    file: mutant.fileName,
    key: `${key} #${seen.get(key)}`,
    status: earlier[`${key} #${seen.get(key)}`] ?? "untried"
  }
})
const isKilled = ({ status }: { status: string }) => status === "killed" || status === "timeout"
const queue = all
  .filter((mutant) => !isKilled(mutant))
  .toSorted((a, b) => Number(b.status === "untried") - Number(a.status === "untried"))
const save = () =>
  writeFileSync(reportFile, JSON.stringify(Object.fromEntries(all.map(({ key, status }) => [key, status])), null, 1))
mkdirSync("reports", { recursive: true })

const lane = async () => {
  let worker: ChildProcess | undefined

  /** With `atLoad` the mutant is active while the modules load too, which takes a process of its own. */
  const attempt = async ({ file, id, status }: (typeof all)[number], reaching: typeof tests, atLoad: boolean) => {
    let spent = 0
    const worthOf = ({ index }: (typeof tests)[number]) => worth.get(file)!.get(index) ?? 0
    const ordered = reaching
      .filter(({ name }) => status !== "survived" || !earlierTests.has(name))
      .toSorted((a, b) => Number(b.lastKill === file) - Number(a.lastKill === file) || worthOf(b) - worthOf(a))
      .filter(({ millis }) => spent + millis <= millisForEachMutant && (spent += millis))
    const trial: Trial = {
      mutant: id,
      tests: ordered.map(({ covers, index, millis }) => [index, 1000 + 5 * millis, 1e5 + 100 * (covers[id] ?? 0)])
    }
    let verdict: Verdict = { status: ordered.length === 0 ? "survived" : "unsure" }
    for (let tries = 0; tries < 2 && verdict.status === "unsure"; tries++) {
      const own = atLoad ? await startWorker(id) : (worker ??= await startWorker())
      own?.send(trial)
      verdict =
        own === undefined
          ? { status: "killed" }
          : ((await answer<Verdict>(own, 2000 + 2 * spent)) ?? { status: "timeout" })
      if (atLoad || verdict.status === "timeout" || verdict.status === "unsure") own?.kill("SIGKILL")
      if (worker?.killed) worker = undefined
    }
    const killer = tests.find(({ index }) => index === verdict.test)
    // Neighbouring mutants tend to fall to the same tests. Slow ones would crowd out the rest.
    if (killer !== undefined && killer.millis < 100) killer.lastKill = file
    return verdict
  }

  for (let mutant = queue.shift(); mutant !== undefined; mutant = queue.shift()) {
    const { id } = mutant
    const reaching = tests.filter(({ covers }) => id in covers)
    let verdict = reaching.length === 0 ? { status: "not reached" } : await attempt(mutant, reaching, false)
    if (!isKilled(verdict) && statics.includes(id)) verdict = await attempt(mutant, tests, true)
    mutant.status = verdict.status
    if (queue.length % 50 === 0) {
      console.log(`${queue.length} to go`)
      save()
    }
  }
  worker?.kill()
}
await Promise.all(Array.from({ length: availableParallelism() }, lane))
save()
writeFileSync(testsFile, JSON.stringify(tests.map(({ name }) => name)))

await redis.stop()

const score = (100 * all.filter(isKilled).length) / all.length
console.log(
  Object.fromEntries(
    [...new Set(all.map(({ status }) => status))].map((each) => [
      each,
      all.filter(({ status }) => status === each).length
    ])
  )
)
console.log(`${score.toFixed(1)}% of ${all.length} mutants were killed. Each one's fate is in ${reportFile}.`)
