/**
 * Every `ts` block in the README, the docs and the JSDoc is a module of its own, compiled against the built package.
 * One with no `declare` is complete, and is run. A comment after `console.log(...)` is the line that it must print.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { beforeAll, describe, expect, it } from "vitest"
import { node, root, tsc } from "./support/process.ts"

const filesIn = (folder: string, extension: string) =>
  readdirSync(join(root, folder), { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(extension))
    .map((file) => join(folder, file))

const pages = ["README.md", ...filesIn("docs", ".md")]
const read = (file: string) => readFileSync(join(root, file), "utf8")

const snippets = [...pages, ...filesIn("src", ".ts")].flatMap((file) => {
  const text = file.endsWith(".ts") ? read(file).replace(/^ *\* ?/gm, "") : read(file)
  return [...text.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code = ""], index) => ({
    name: `${file.replace(/\W/g, "-")}-${index + 1}`,
    code
  }))
})

const folder = join(root, ".cache", `snippets-${process.pid}`)
let compiled: Awaited<ReturnType<typeof tsc>>

beforeAll(async () => {
  mkdirSync(folder, { recursive: true })
  for (const { code, name } of snippets) writeFileSync(join(folder, `${name}.ts`), code)
  const compilerOptions = { strict: true, target: "ES2022", module: "NodeNext", skipLibCheck: true, types: ["node"] }
  const config = { compilerOptions: { ...compilerOptions, lib: ["ESNext", "DOM"], rootDir: "." } }
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config))
  compiled = await tsc(["-p", folder])
  return () => rmSync(folder, { recursive: true })
}, 60_000)

describe("the docs", () => {
  it("have snippets that compile", () => {
    expect(snippets.length).toBeGreaterThan(0)
    expect(compiled).toEqual({ ok: true, stdout: "", stderr: "" })
  })

  const complete = snippets.filter(({ code }) => !/^declare /m.test(code) && !code.includes("@effect/vitest"))

  it.each(complete)("run $name", async ({ code, name }) => {
    const { ok, stderr, stdout } = await node([join(folder, `${name}.js`)])
    expect({ ok, stderr }).toEqual({ ok: true, stderr: "" })
    const promised = [...code.matchAll(/console\.log\(.*\) \/\/ (.*)/g)].map(([, line]) => line)
    expect(stdout.split("\n").filter((line) => promised.includes(line))).toEqual(promised)
  })

  it("link only to files that exist", () => {
    const broken = pages.flatMap((page) =>
      [
        ...read(page)
          .replace(/^```.*?^```/gms, "")
          .matchAll(/\]\((?!https?:)([^)#]+)[^)]*\)/g)
      ]
        .filter(([, target = ""]) => !existsSync(join(root, dirname(page), target)))
        .map(([, target]) => `${page}: ${target}`)
    )
    expect(broken).toEqual([])
  })
})
