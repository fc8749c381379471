/** What an editor shows for each public value, read from the built declarations. The docs' test runs the examples. */
import { readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { expect, it } from "vitest"
import { root, script } from "../support/process.ts"

const exported: Record<string, string> = JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports
const entries = Object.entries(exported).filter(([, file]) => file.endsWith(".js"))

const listing = await script(`
  const found = []
  for (const [entry, file] of ${JSON.stringify(entries)}) {
    for (const [name, value] of Object.entries(await import("effect-resilience" + entry.slice(1)))) {
      if (value[Symbol.toStringTag] !== "Module") found.push([file, name])
      else for (const member of Object.keys(value)) found.push([file, name, member])
    }
  }
  console.log(JSON.stringify(found))
`)
const listed: Array<[file: string, name: string, member?: string]> = JSON.parse(listing.stdout)

interface Declaration {
  readonly name: string
  readonly hover: string
  /** At a call of an overload without a comment, TypeScript 5 shows the first signature's, and 7 the const's. */
  readonly atCall: string
}

const comment = String.raw`(?:/\*\*((?:(?!\*/)[^])*)\*/\s*)?`
const unstarred = (text = "") => text.replace(/^ *\* ?/gm, "").trim()

/** Follows a name, or a member of a namespace, through the re-exports to where it is declared. */
const declarationOf = (file: string, name: string, member?: string): Declaration | undefined => {
  const module = file.replace(/\.[jt]s$/, "")
  const text = readFileSync(join(root, `${module}.d.ts`), "utf8")
  const declared = new RegExp(
    String.raw`^${comment}export declare (?:const|class|function) ${name}\b(: \{\s*${comment}[<(])?`,
    "m"
  ).exec(text)
  if (declared !== null) {
    const [, own, overloads, first] = declared
    return {
      name: `${module}: ${name}`,
      hover: unstarred(own),
      atCall: unstarred(overloads === undefined ? own : first)
    }
  }
  for (const [, names = "", from = ""] of text.matchAll(/^(?:import|export) ([*{][^;]*) from "(\.[^"]*)";$/gm)) {
    if (names !== "*" && !names.split(/\W+/).includes(name)) continue
    const target = join(dirname(file), from)
    const found = names.startsWith("* as") ? declarationOf(target, member ?? name) : declarationOf(target, name, member)
    if (found !== undefined) return found
  }
  return undefined
}

const values = listed.map(
  ([file, name, member]): Declaration =>
    declarationOf(join(file), name, member) ?? { name: `${file}: ${member ?? name}`, hover: "", atCall: "" }
)

const namesOf = (declarations: ReadonlyArray<Declaration>) => [...new Set(declarations.map(({ name }) => name))]

const constructors = values.filter(({ name }) =>
  /: (make|adaptive|layer|layerFile|listen|Service|from[A-Z]\w*|fault|result|latency|behavior|node|web|schedule|delays|script|failing|resilient)$/.test(
    name
  )
)

it("says what each public value does, before any example", () => {
  expect(values.length).toBeGreaterThan(0)
  expect(namesOf(values.filter(({ hover }) => hover === "" || hover.startsWith("```")))).toEqual([])
})

it("has an example for each constructor", () => {
  expect(constructors.length).toBeGreaterThan(0)
  expect(namesOf(constructors.filter(({ hover }) => !hover.includes("```ts\n")))).toEqual([])
})

it("repeats the hover of an overloaded const on its first signature", () => {
  const words = (text: string) => text.replace(/\s+/g, " ")
  expect(namesOf(values.filter(({ atCall, hover }) => words(atCall) !== words(hover)))).toEqual([])
})
