/**
 * The public API, so that a change to it shows in review: the names that each entry point exports, and every
 * declaration that their types are made of. `npx vitest run test/package --update` accepts a change.
 */
import { readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { expect, it } from "vitest"
import { root, script } from "../support/process.ts"

const exported: Record<string, string> = JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports
const entries = Object.entries(exported).filter(([, file]) => file.endsWith(".js"))

it("exports these names, and hides its internals", async () => {
  const { stderr, stdout } = await script(`
    for (const entry of ${JSON.stringify(entries.map(([entry]) => `effect-resilience${entry.slice(1)}`))}) {
      console.log(entry)
      for (const [name, value] of Object.entries(await import(entry))) {
        console.log("  " + name + (value[Symbol.toStringTag] === "Module" ? ": " + Object.keys(value).join(", ") : ""))
      }
    }
    await import("effect-resilience/dist/kernel/call/call.js").catch(({ code }) => console.log(code))
  `)
  expect(stderr).toBe("")
  await expect(stdout).toMatchFileSnapshot("names.snap")
})

/** A declaration file as its statements, each with the names that it declares or imports. */
const parse = (file: string) => {
  const text = readFileSync(file, "utf8").replace(/\/\*\*[^]*?\*\/\s*|^\/\/# .*/gm, "")
  const statements = text.split(/^(?=import |export |declare |type |interface )/m).map((statement) => statement.trim())
  return statements.map((statement) => {
    const target = /from "(\.[^"]*)\.[jt]s";$/.exec(statement)?.[1]
    const listed = /^(?:import|export)(?: type)? \{([^}]*)\}/
      .exec(statement)?.[1]
      ?.split(",")
      .map((each) =>
        each
          .trim()
          .replace(/^type /, "")
          .split(" as ")
      )
    const declared = /^(?:export )?(?:declare )?(?:abstract )?(?:const|class|function|interface|type) (\w+)/.exec(
      statement
    )?.[1]
    return {
      statement,
      from: target && join(dirname(file), `${target}.d.ts`),
      listed,
      declared,
      namespace: /\* as (\w+)/.exec(statement)?.[1]
    }
  })
}

it("has these types", async () => {
  const reached = new Map<string, Set<string>>()
  const seen = new Set<string>()
  /** Follows one name of a file, or with "*" all that it exports. */
  const follow = (file: string, name: string) => {
    if (seen.has(`${file} ${name}`)) return
    seen.add(`${file} ${name}`)
    for (const { declared, from, listed, namespace, statement } of parse(file)) {
      const wanted = (own: string | undefined) => (name === "*" ? statement.startsWith("export") : own === name)
      for (const [original = "", alias = original] of listed ?? []) if (wanted(alias)) follow(from ?? file, original)
      if (from !== undefined && listed === undefined && wanted(namespace)) follow(from, "*")
      if (!wanted(declared) || statement === "export {};") continue
      reached.set(file, (reached.get(file) ?? new Set<string>()).add(statement))
      if (declared !== undefined) for (const [word] of statement.matchAll(/\w+/g)) follow(file, word)
    }
  }
  for (const [, file] of entries) follow(join(root, file.replace(/\.js$/, ".d.ts")), "*")
  // Without the names of the files, so that moving a declaration changes nothing.
  const statements = [...reached.values()]
    .flatMap((each) => [...each])
    .filter((each) => !/^export (type )?[{*]/.test(each))
    .map((each) => each.replace(/^export /, ""))
  await expect(`${statements.toSorted().join("\n")}\n`).toMatchFileSnapshot("types.snap")
})
