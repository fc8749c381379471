/**
 * Installs the package outside the checkout, from `npm pack` and from a git URL of the last commit. In each, the README's
 * complete examples must run, and every entry point must load and type-check.
 */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"

const root = fileURLToPath(new URL("..", import.meta.url))
const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"))
const entries = Object.keys(manifest.exports).filter((entry) => manifest.exports[entry].endsWith(".js"))
const examples = [...readFileSync(join(root, "README.md"), "utf8").matchAll(/^```ts\n(.*?)^```/gms)].map(
  ([, code]) => code!
)
assert.ok(
  examples.some((code) => code.includes("console.log")),
  "the README has an example that prints"
)

const run = (cwd: string, command: string, ...args: Array<string>): string => {
  try {
    return execFileSync(command, args, { cwd, encoding: "utf8", stdio: ["ignore", "pipe", "pipe"] })
  } catch (error) {
    const { stderr, stdout } = error as { stdout: string; stderr: string }
    throw new Error(`${command} ${args.join(" ")} failed:\n${stdout}${stderr}`, { cause: error })
  }
}

const check = (folder: string, spec: string): void => {
  mkdirSync(folder)
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module" }))
  const tools = ["ts5@npm:typescript@5.9", "ts7@npm:typescript@7", "@types/node@24"]
  run(folder, "npm", "install", spec, `effect@${manifest.devDependencies.effect}`, ...tools)

  const imports = entries.map((entry, i) => `import * as entry${i} from "effect-resilience${entry.slice(1)}"`)
  const sizes = entries.map((_, i) => `Object.keys(entry${i}).length > 0`)
  writeFileSync(join(folder, "entries.ts"), `${imports.join("\n")}\nconsole.log(${sizes.join(" && ")})`)
  writeFileSync(join(folder, "types.ts"), readFileSync(join(root, "test/core/types.check.ts")))
  for (const [i, code] of examples.entries()) writeFileSync(join(folder, `example${i}.ts`), code)

  for (const compiler of ["ts5", "ts7"]) {
    for (const [module, moduleResolution] of [
      ["nodenext", "nodenext"],
      ["esnext", "bundler"]
    ]) {
      const compilerOptions = {
        strict: true,
        target: "es2022",
        lib: ["esnext", "dom"],
        types: ["node"],
        module,
        moduleResolution
      }
      writeFileSync(join(folder, "tsconfig.json"), JSON.stringify({ compilerOptions }))
      run(folder, process.execPath, `node_modules/${compiler}/bin/tsc`, "-p", ".")
    }
  }

  assert.equal(run(folder, process.execPath, "entries.js"), "true\n")
  assert.match(
    run(folder, process.execPath, "-p", 'require.resolve("effect-resilience/monitoring/alerts.yaml")'),
    /alerts/
  )
  for (const [i, code] of examples.entries()) {
    if (/^declare /m.test(code)) continue
    const promised = [...code.matchAll(/console\.log\(.*\) \/\/ (.*)/g)].map(([, line]) => `${line}\n`)
    assert.equal(run(folder, process.execPath, `example${i}.js`), promised.join(""))
  }
  console.log(
    `${entries.length} entry points and the README work from ${spec.startsWith("git") ? "git" : "the tarball"}.`
  )
}

const scratch = mkdtempSync(join(tmpdir(), "effect-resilience-"))
try {
  const tarball = join(
    scratch,
    run(root, "npm", "pack", "--silent", "--pack-destination", scratch).trim().split("\n").at(-1)!
  )
  console.log(run(root, "npx", "publint", "run", tarball, "--strict").trim())
  check(join(scratch, "packed"), tarball)
  check(join(scratch, "git"), `git+${pathToFileURL(root).href}`)
} finally {
  rmSync(scratch, { recursive: true })
}
