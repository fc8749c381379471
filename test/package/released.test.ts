/** Programs that were written against a release, as `scripts/freeze-release.ts` recorded them, on today's build. */
import { readdirSync, readFileSync, rmSync } from "node:fs"
import { join } from "node:path"
import { afterAll, describe, expect, it } from "vitest"
import { root } from "../support/process.ts"
import { compile, isComplete, run, type Snippet } from "../support/snippets.ts"

interface Release {
  readonly names: Record<string, string>
  readonly snippets: ReadonlyArray<Snippet>
  readonly printed: Record<string, string>
  readonly typeTests: string
}

const releases = join(root, "test/package/released")
const scratch = join(root, ".cache", `released-${process.pid}`)
const clean = { ok: true, stdout: "", stderr: "" }
afterAll(() => rmSync(scratch, { recursive: true }))

describe.each(readdirSync(releases))("The release in %s", (file) => {
  const { names, printed, snippets, typeTests }: Release = JSON.parse(readFileSync(join(releases, file), "utf8"))

  it("has a manual whose snippets compile and print the same", async () => {
    const folder = join(scratch, file, "manual")
    expect(await compile(folder, snippets)).toEqual(clean)
    expect(await run(folder, snippets.filter(isComplete))).toMatchObject(printed)
  })

  it("has no value or type that is gone, and its tests of the types pass", async () => {
    const uses = Object.entries(names).map(([entry, exported], index) => ({
      name: `names-${index}`,
      code: [
        `import * as all from "${entry}"`,
        ...exported.split(" ").map((each, i) => `import _${i} = all.${each}`)
      ].join("\n")
    }))
    const missing = { name: "missing", code: 'import * as all from "effect-resilience"\nimport _ = all.Retry.NeverWas' }
    const files = [...uses, missing, { name: "types", code: typeTests }]
    const { stdout } = await compile(join(scratch, file, "types"), files, {
      noEmit: true,
      exactOptionalPropertyTypes: true
    })
    // An alias is the one way to name a value and a generic type alike. TS1379 says that the name exists, but as a type only.
    const errors = stdout.split("\n").filter((line) => line !== "" && !line.includes("TS1379"))
    expect(errors).toEqual([expect.stringContaining("no exported member 'NeverWas'")])
  })
})
