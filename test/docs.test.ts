/**
 * Every `ts` block in the README, the docs and the JSDoc is compiled against the built package. One with no `declare` is
 * complete, and is run. A comment after `console.log(...)` is the line that it must print.
 */
import { existsSync, readFileSync, rmSync } from "node:fs"
import { dirname, join } from "node:path"
import { afterAll, describe, expect, it } from "vitest"
import { root } from "./support/process.ts"
import { compile, isComplete, pagesOf, run, snippetsOf } from "./support/snippets.ts"

const pages = pagesOf(root)
const snippets = snippetsOf(root)
const complete = snippets.filter(isComplete)
const read = (file: string) => readFileSync(join(root, file), "utf8")

const folder = join(root, ".cache", `snippets-${process.pid}`)
const compiled = await compile(folder, snippets)
const printed = await run(folder, complete)
afterAll(() => rmSync(folder, { recursive: true }))

const anchorsOf = (page: string) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title = ""]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-")
  )

describe("the docs", () => {
  it("have snippets that compile", () => {
    expect(snippets.length).toBeGreaterThan(0)
    expect(compiled).toEqual({ ok: true, stdout: "", stderr: "" })
  })

  it.each(complete)("run $name", ({ code, name }) => {
    const promised = [...code.matchAll(/console\.log\(.*\) \/\/ (.*)/g)].map(([, line]) => line)
    expect(printed[name]!.split("\n").filter((line) => promised.includes(line))).toEqual(promised)
  })

  it("link only to files and headings that exist", () => {
    const broken = pages.flatMap((page) =>
      [
        ...read(page)
          .replace(/^```.*?^```/gms, "")
          .matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)
      ]
        .filter(([, file = "", anchor = ""]) => {
          const target = file === "" ? page : join(dirname(page), file)
          return !existsSync(join(root, target)) || (anchor !== "" && !anchorsOf(target).includes(anchor))
        })
        .map(([link]) => `${page}: ${link}`)
    )
    expect(broken).toEqual([])
  })
})
