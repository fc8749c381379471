/** The rules of docs/architecture.md that the linter has no rule for. */
import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { root } from "../support/process.ts"

const sources = readdirSync(join(root, "src"), { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".ts"))
  .map((file) => ({ file, text: readFileSync(join(root, "src", file), "utf8") }))

const matching = (pattern: RegExp, among = sources) =>
  among.flatMap(({ file, text }) => [...text.matchAll(pattern)].map(([line]) => `${file}: ${line}`))

it("has no variable and no changeable collection at module level, but for what hangs on an object or a call", () => {
  expect(matching(/^(export )?(let|var) \w+/gm)).toEqual(["kernel/call/enclosing.ts: let storage"])
  expect(
    matching(/^(export )?const \w+(?!\w|: Readonly).* = (new (Map|Set)\b.*|\[\])$/gm).filter(
      (line) => !line.includes("=>")
    )
  ).toEqual([])
  expect(matching(/^ +(private )?static (?!readonly)\w+(:.*| =.*)/gm)).toEqual([])
})

it("has no class outside the strategies that inherits from one inside", () => {
  const inside = sources.filter(({ file }) => file.startsWith("strategies"))
  const classes = matching(/(?<=^export (abstract )?class )\w+/gm, inside).map((line) => line.split(": ")[1])
  expect(classes).toContain("Limiter")
  const outside = sources.filter((source) => !inside.includes(source))
  expect(matching(new RegExp(`class \\w+ extends (${classes.join("|")})\\b`, "g"), outside)).toEqual([])
})

it("gives each strategy the same parts", () => {
  const folders = readdirSync(join(root, "src/strategies")).filter((name) => name !== "kinds.ts")
  for (const folder of folders) {
    const parts = [`${folder[0]!.toUpperCase()}${folder.slice(1)}.ts`, "options.ts", "core.ts", "kind.ts"]
    expect(readdirSync(join(root, "src/strategies", folder))).toEqual(expect.arrayContaining(parts))
  }
})
