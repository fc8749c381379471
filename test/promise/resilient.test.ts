import { rmSync } from "node:fs"
import { join } from "node:path"
import { Caching, Retry } from "effect-resilience"
import { Guard, resilient } from "effect-resilience/promise"
import { describe, expect, it, onTestFinished } from "vitest"
import { node, root, tsc } from "../support/process.ts"

describe("@resilient", () => {
  it.each(["false", "true"])("guards instance and static methods with experimentalDecorators %s", async (legacy) => {
    const out = join(root, ".cache", `decorated-${legacy}-${process.pid}`)
    onTestFinished(() => rmSync(out, { recursive: true }))
    const flags = `--ignoreConfig --strict --skipLibCheck --target es2022 --lib esnext,dom --module nodenext --rootDir test/promise`
    const compiled = await tsc([
      ...flags.split(" "),
      "--experimentalDecorators",
      legacy,
      "--outDir",
      out,
      "test/promise/decorated.ts"
    ])
    expect(compiled.stdout).toBe("")
    const { stderr, stdout } = await node([join(out, "decorated.js")])
    expect([stderr, JSON.parse(stdout)]).toEqual(["", ["try 3", 2, ["1:4", "1:4", "2:5"], ["fetch", "connect"]]])
  })

  it("keeps apart the entries of two classes of one name", async () => {
    const decorate = resilient(Guard.make(Caching.make({ ttl: "1 hour" })), { key: "k" })
    const classes = [
      class Client {
        get = async () => "users"
      },
      class Client {
        get = async () => "orders"
      }
    ]
    const call = (self: { get: () => Promise<string> }) => decorate(self, "get", { value: self.get }).value!.call(self)
    expect([await call(new classes[0]!()), await call(new classes[1]!())]).toEqual(["users", "orders"])
  })

  it("refuses anything but a method", () => {
    const decorate = resilient(Guard.make(Retry.make())) as (...args: Array<unknown>) => unknown
    expect(() => decorate(() => 1, { kind: "getter", name: "size" })).toThrow(
      "@resilient: size is missing, expected a method"
    )
    expect(() => decorate({}, "field", undefined)).toThrow("@resilient: field is missing, expected a method")
  })
})
