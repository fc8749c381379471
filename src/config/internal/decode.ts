/** Checks data against the grammar, and gives it one spelling. */
import * as Effect from "effect/Effect"
import { InvalidOptions } from "../../kernel/errors/errors.ts"
import { secret } from "../../kernel/options.ts"
import type { InvalidConfig } from "../Errors.ts"
import { clientShape, document, partKinds } from "./document.ts"
import { builtIns, kinds } from "./kinds.ts"
import { flawOf, maxStrategies } from "./limits.ts"
import { spelled } from "./names.ts"
import { optionsOf, type Supplier } from "./options.ts"
import { type Path, Problems, quote, refuse } from "./problems.ts"
import { budgetFields, type Data, entryOf, type Fields, isData, type Shape, text } from "./shape.ts"
import type { PipelineConfig } from "./types.ts"
import { booleanIn, expectationOf, readValue } from "./values.ts"

const reference: Fields = { type: "fields", fields: new Map([["use", text]]), required: ["use"] }

const isReference = (input: unknown): boolean =>
  isData(input) && Object.keys(input).some((key) => spelled(key, ["use"]) !== undefined)

/** Stands in for code, which only a registry has. */
const anyCode = (): void => {}
const placeholders: Supplier = { attached: () => anyCode, budget: () => undefined }

class Reader {
  private readonly problems: Problems

  constructor(problems: Problems) {
    this.problems = problems
  }

  fields({ fields, required, shorthand }: Fields, input: unknown, path: Path): Data | undefined {
    if (!isData(input) && shorthand !== undefined)
      return { [shorthand]: this.read(fields.get(shorthand)!, input, path) }
    if (!isData(input)) return this.problems.expected(path, `an object with ${namesOf(fields)}`, input)
    const found = new Map<string, { readonly key: string; readonly value: unknown }>()
    for (const [key, value] of Object.entries(input)) {
      if (value === undefined) continue
      const name = spelled(key, fields.keys())
      const at = [...path, key]
      if (name === undefined) this.problems.unknown(at, "unknown key", key, fields.keys())
      else if (found.has(name)) this.problems.add(at, `duplicate of ${quote(found.get(name)!.key)}`)
      else found.set(name, { key, value: this.read(fields.get(name)!, value, at) })
    }
    for (const name of required) {
      const shape = fields.get(name)!
      const expected = shape.type === "value" ? `; expected ${expectationOf(shape.form)}` : ""
      if (!found.has(name)) this.problems.add([...path, name], `missing${expected}`)
    }
    // In the grammar's order, so that equal options are equal as text too.
    return Object.fromEntries(
      [...fields.keys()].flatMap((name) => (found.has(name) ? [[name, found.get(name)!.value]] : []))
    )
  }

  private read(shape: Shape, input: unknown, path: Path): unknown {
    switch (shape.type) {
      case "value":
        return shape.form.type !== "string" && isReference(input)
          ? this.fields(reference, input, path)
          : readValue(shape, input, path, this.problems)
      case "fields":
        return shape.switchable
          ? this.part(shape, input, path)
          : this.fields(shape, shape === clientShape ? (input ?? {}) : input, path)
      case "budget":
        if (isData(input)) return this.fields(isReference(input) ? reference : budgetFields, input, path)
        return { use: this.read(text, input, path) }
      case "list":
        return (shape.switchable && booleanIn(input)) ?? this.list(shape.item, input, path)
      case "named":
        return this.named(shape.item, input, path)
      case "step":
        return this.step(input, path)
    }
  }

  private part(shape: Fields, input: unknown, path: Path): Data | false | undefined {
    const on = booleanIn(input)
    if (on === false) return false
    const before = this.problems.count
    const options = this.fields(shape, on ? {} : (input ?? {}), path)
    const name = spelled(String(path.at(-1)), Object.keys(partKinds))
    if (name !== undefined && name !== "hedging" && this.problems.count === before)
      this.checkTogether(partKinds[name]!, options, path)
    return options
  }

  private list(item: Shape, input: unknown, path: Path): ReadonlyArray<unknown> | undefined {
    if (!Array.isArray(input)) {
      return this.problems.expected(path, item.type === "step" ? "a list of strategies" : "a list", input)
    }
    if (item.type === "step" && input.length > maxStrategies) {
      return this.problems.add(path, `expected at most ${maxStrategies} strategies, found ${input.length}`)
    }
    const items = Array.from(input, (inner, index) => this.read(item, inner, [...path, index]))
    if (item.type === "step") this.checkNames(items, path)
    return items
  }

  private named(item: Shape, input: unknown, path: Path): Data | undefined {
    const expected = "an object with an entry for each name"
    if (!isData(input))
      return item === secret
        ? this.problems.add(path, `expected ${expected}`)
        : this.problems.expected(path, expected, input)
    return Object.fromEntries(
      Object.entries(input).map(([name, inner]) => {
        if (name.trim() === "") this.problems.add([...path, name], "a name cannot be empty")
        // What YAML makes of `{{ name }}`, whose key is a mapping.
        if (name === "[object Object]") return [name, this.problems.add(path, "expected names; fill in the template")]
        return [name, this.read(item, inner, [...path, name])]
      })
    )
  }

  private step(input: unknown, path: Path): Data | undefined {
    const entries = typeof input === "string" ? [[input, null] as const] : isData(input) ? Object.entries(input) : []
    if (entries.length === 0) return this.problems.expected(path, "a strategy, such as { retry: {} }", input)
    if (entries.length > 1) {
      const keys = entries.slice(0, 5).map(([key]) => quote(key))
      const advice = "give each strategy an item of its own, and indent its options under its kind"
      return this.problems.add(path, `expected one strategy, found the keys ${keys.join(", ")}; ${advice}`)
    }
    const [key, given] = entries[0]!
    const at = [...path, key]
    const kind = spelled(key, kinds.keys())
    if (kind === undefined) return this.problems.unknown(at, "unknown strategy", key, kinds.keys())
    const before = this.problems.count
    const options = this.read(kinds.get(kind)!, kind === "use" ? given : (given ?? {}), at)
    if (this.problems.count === before) this.checkTogether(kind, options, at)
    return { [kind]: options }
  }

  private checkTogether(kind: string, options: unknown, path: Path): void {
    const builtIn = builtIns.get(kind)
    if (builtIn === undefined || !isData(options)) return
    // A cache's store may be the program's own, which needs no name.
    if (kind !== "caching" && "store" in options && !("name" in options)) {
      this.problems.add([...path, "name"], "missing; expected a name, which identifies the state in the store")
    }
    try {
      builtIn.check(optionsOf(builtIn.shape, options, path, placeholders))
    } catch (error) {
      if (!(error instanceof InvalidOptions)) throw error
      this.problems.options(path, error)
    }
  }

  /** A name tells a strategy from the others: in errors, in metrics, in overrides and across a reload. */
  private checkNames(steps: ReadonlyArray<unknown>, path: Path): void {
    const seen = new Set<unknown>()
    for (const [index, [kind, options]] of steps.map(entryOf).entries()) {
      const name = isData(options) ? options["name"] : undefined
      if (typeof name !== "string") continue
      if (seen.has(name)) this.problems.add([...path, index, kind, "name"], `duplicate name ${quote(name)}`)
      seen.add(name)
    }
  }
}

const namesOf = (fields: Fields["fields"]): string => {
  const names = [...fields.keys()].filter((name) => name !== "$schema").map(quote)
  return names.length > 4 ? `keys such as ${names.slice(0, 4).join(", ")}` : `the keys ${names.join(", ")}`
}

/** Without the `x-` keys, which hold a file's anchors. A file that has only HTTP clients needs no `pipelines`. */
const sectionsOf = (data: unknown): unknown => {
  if (!isData(data)) return data
  const sections = Object.entries(data).filter(([key]) => !/^x-/i.test(key))
  const has = (section: string): boolean => sections.some(([key]) => spelled(key, [section]) !== undefined)
  return Object.fromEntries(has("http") && !has("pipelines") ? [...sections, ["pipelines", {}]] : sections)
}

/** `problems` may already hold some that were found on the way to `data`. */
export const decode = (data: unknown, problems?: Problems): Effect.Effect<PipelineConfig, InvalidConfig> =>
  Effect.suspend(() => {
    const flaw = flawOf(data)
    if (flaw !== undefined) return refuse(flaw)
    const all = problems ?? new Problems()
    const { budgets = {}, http, pipelines } = new Reader(all).fields(document, sectionsOf(data), []) ?? {}
    // With no problem, the data has the shape that the grammar and the type both describe.
    return all.orElse({ budgets, pipelines, ...(http === undefined ? {} : { http }) } as PipelineConfig)
  })
