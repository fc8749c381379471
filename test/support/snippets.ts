/** Compiles and runs the `ts` blocks of a manual, each as a module of its own, against a checkout's built package. */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { script, tsc } from "./process.ts"

export interface Snippet {
  readonly name: string
  readonly code: string
}

const filesIn = (root: string, folder: string, extension: string) =>
  readdirSync(join(root, folder), { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(extension))
    .map((file) => join(folder, file))

export const pagesOf = (root: string) => ["README.md", ...filesIn(root, "docs", ".md")]

/** Those of the README, the docs and the JSDoc. A block whose first line is a file's name can be imported by the others. */
export const snippetsOf = (root: string): Array<Snippet> =>
  [...pagesOf(root), ...filesIn(root, "src", ".ts")].flatMap((file) => {
    const text = readFileSync(join(root, file), "utf8")
    const blocks = (file.endsWith(".ts") ? text.replace(/^ *\* ?/gm, "") : text).matchAll(/^```ts\n(.*?)^```/gms)
    return [...blocks].map(([, code = ""], index) => ({
      name: /^\/\/ (\w+)\.ts\n/.exec(code)?.[1] ?? `${file.replace(/\W/g, "-")}-${index + 1}`,
      code
    }))
  })

export const isComplete = ({ code }: Snippet) => !/^declare /m.test(code) && !code.includes("@effect/vitest")

/** `folder` must lie in the checkout, so that `effect-resilience` is its package. */
export const compile = (folder: string, snippets: ReadonlyArray<Snippet>, options: object = {}) => {
  mkdirSync(folder, { recursive: true })
  for (const { code, name } of snippets) writeFileSync(join(folder, `${name}.ts`), code)
  const compilerOptions = { strict: true, target: "ES2022", module: "NodeNext", skipLibCheck: true, types: ["node"] }
  const config = { compilerOptions: { ...compilerOptions, lib: ["ESNext", "DOM"], rootDir: ".", ...options } }
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config))
  return tsc(["-p", folder])
}

/**
 * What each compiled snippet prints. Loading Effect takes most of the time, so they share a process, which must end by
 * itself. Metrics are global, so a snippet that reads them has its own.
 */
export const run = async (folder: string, snippets: ReadonlyArray<Snippet>) => {
  const readsMetrics = ({ code }: Snippet) => code.includes("Metrics")
  const printed: Record<string, string> = {}
  for (const group of [
    snippets.filter((each) => !readsMetrics(each)),
    ...snippets.filter(readsMetrics).map((each) => [each])
  ]) {
    const { ok, stderr, stdout } = await script(
      group
        .map(({ name }) => `await import("${pathToFileURL(join(folder, `${name}.js`)).href}"); console.log("\\0")`)
        .join("\n")
    )
    const outputs = stdout.split("\0\n")
    if (!ok || stderr !== "") throw new Error(`${group[outputs.length - 1]?.name ?? "A snippet"} failed: ${stderr}`)
    for (const [index, { name }] of group.entries()) printed[name] = outputs[index]!
  }
  return printed
}
