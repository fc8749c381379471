/**
 * Records a release for `test/package/released.test.ts`: `npx tsx scripts/freeze-release.ts <built checkout> <name>`.
 * It keeps the manual's snippets with what they print, the tests of the types, and every exported name.
 */
import { readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join, resolve } from "node:path"
import { compile, isComplete, run, snippetsOf } from "../test/support/snippets.ts"

const [checkout, name] = [resolve(process.argv[2]!), process.argv[3]!]
const read = (file: string): string => readFileSync(resolve(checkout, file), "utf8")

/** The values and types that a declaration file exports, with those of a namespace as `Retry.make`. */
const exportsOf = (file: string): Array<string> =>
  [...read(file).matchAll(/^export .*/gm)].flatMap(([statement]) => {
    const from = /from "(\..*)\.[jt]s"/.exec(statement)?.[1]
    const listed = /^export (?:type )?\{(.*?)\}/.exec(statement)?.[1]
    if (listed !== undefined) return listed.split(",").flatMap((each) => /\w+(?=\s*$)/.exec(each) ?? [])
    if (from === undefined) return /(?:const|class|function|interface|type) (\w+)/.exec(statement)![1]!
    const namespace = /\* as (\w+)/.exec(statement)?.[1]
    return exportsOf(join(dirname(file), `${from}.d.ts`)).map((each) => (namespace ? `${namespace}.${each}` : each))
  })

const entries = Object.entries<string>(JSON.parse(read("package.json")).exports).filter(([, file]) =>
  file.endsWith(".js")
)
const names = entries.map(([entry, file]) => [
  `effect-resilience${entry.slice(1)}`,
  [...new Set(exportsOf(file.replace(/\.js$/, ".d.ts")))].join(" ")
])

const folder = join(checkout, ".cache", "freeze")
const snippets = snippetsOf(checkout)
const compiled = await compile(folder, snippets)
if (!compiled.ok) throw new Error(compiled.stdout)
const [first, second] = [await run(folder, snippets.filter(isComplete)), await run(folder, snippets.filter(isComplete))]
// What differs between two runs, such as the time of a log line, is no promise.
const printed = Object.fromEntries(Object.entries(first).filter(([snippet, text]) => second[snippet] === text))
rmSync(folder, { recursive: true })

const release = { names: Object.fromEntries(names), snippets, printed, typeTests: read("test/core/types.check.ts") }
writeFileSync(`test/package/released/${name}.json`, `${JSON.stringify(release, null, 2)}\n`)
