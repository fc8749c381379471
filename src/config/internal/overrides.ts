/** Finds the option that each variable means, and sets it. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { InvalidConfig } from "../Errors.ts"
import { decode } from "./decode.ts"
import { document } from "./document.ts"
import { kinds } from "./kinds.ts"
import { fold, nearest, typoShare } from "./names.ts"
import { type Path, pathText, Problems, quote } from "./problems.ts"
import { budgetFields, entryOf, isData, referenceIn, type Shape } from "./shape.ts"
import type { PipelineConfig } from "./types.ts"
import type { Variable } from "./variables.ts"

type Words = ReadonlyArray<string>

/** A way onwards: what the variable would call it, the keys that it adds to the path, and what is there. */
interface Way {
  readonly name: string
  readonly keys: Path
  readonly shape: Shape
}

const at = (value: unknown, keys: Path): unknown =>
  keys.reduce(
    (inner, key) =>
      Predicate.isObjectKeyword(inner) && Object.hasOwn(inner, key) ? Reflect.get(inner, key) : undefined,
    value
  )

const way = (name: string, shape: Shape): Way => ({ name, keys: [name], shape })
const isIndex = (word: string | undefined): boolean => /^\d{1,4}$/.test(word ?? "")

/** Searches the grammar for the places that one variable can mean. */
class Search {
  /** Without a base, a variable makes up what it names. With one, a name that is not there is a mistake. */
  private readonly creates: boolean
  private readonly shouts: boolean
  /** Where the search that got furthest ended. */
  deadEnd: { readonly words: Words; readonly names: Words }

  constructor(words: Words, creates: boolean) {
    this.creates = creates
    this.shouts = !/[a-z]/.test(words.join(""))
    this.deadEnd = { words, names: [] }
  }

  find(shape: Shape, value: unknown, words: Words): ReadonlyArray<{ readonly path: Path; readonly shape: Shape }> {
    if (words.length === 0) return [{ path: [], shape }]
    const ways = this.waysFrom(shape, value, words)
    const further = words.length < this.deadEnd.words.length || this.deadEnd.names.length === 0
    if (further && ways.length > 0) this.deadEnd = { words, names: ways.map(({ name }) => name) }
    const lengths = new Map(words.map((_, i) => [fold(words.slice(0, i + 1).join("")), i + 1]))
    const found = ways.flatMap(({ keys, name, shape }) => {
      const length = lengths.get(fold(name))
      const inner = length === undefined ? [] : this.find(shape, at(value, keys), words.slice(length))
      return inner.map((place) => ({ ...place, path: [...keys, ...place.path] }))
    })
    // A name that is made up ends at the first word where it can.
    return shape.type === "named" && this.creates ? found.slice(0, 1) : found
  }

  private waysFrom(shape: Shape, value: unknown, words: Words): ReadonlyArray<Way> {
    const index = (item: Shape): ReadonlyArray<Way> =>
      isIndex(words[0]) ? [{ name: words[0]!, keys: [Number(words[0])], shape: item }] : []
    switch (shape.type) {
      case "fields":
        return [...shape.fields].map(([name, inner]) => way(name, inner))
      case "value":
        return shape.form.type === "string"
          ? []
          : [way("use", shape), ...(shape.form.type === "tags" ? index(shape) : [])]
      case "budget":
        return [way("use", shape), ...this.waysFrom(budgetFields, value, words)]
      case "named": {
        const madeUp = words.map((_, i) => words.slice(0, i + 1).join("_"))
        const names = this.creates
          ? madeUp.map((name) => (this.shouts ? name.toLowerCase() : name))
          : Object.keys(value ?? {})
        // A whole variable is never just a name, or every misspelt one would be.
        return names.slice(0, this.creates && words.length > 1 ? -1 : undefined).map((name) => way(name, shape.item))
      }
      case "step":
        return [...kinds]
          .filter(([kind]) => this.creates || kind === entryOf(value)[0])
          .map(([kind, inner]) => way(kind, inner))
      case "list": {
        const steps = shape.item.type === "step" && Array.isArray(value) ? value.map(entryOf) : []
        const byName = steps.map(([kind, options], position): Way => {
          const name = at(options, ["name"])
          return { name: typeof name === "string" ? name : kind, keys: [position, kind], shape: kinds.get(kind)! }
        })
        return [...index(shape.item), ...byName]
      }
    }
  }
}

/** A copy with `value` at `path`. A computed key makes an own property, also of `__proto__`. */
const withValue = (data: unknown, [key, ...rest]: Path, value: unknown): unknown => {
  if (key === undefined) return value
  const inner = withValue(at(data, [key]), rest, value)
  if (typeof key === "number") return Object.assign(Array.isArray(data) ? [...data] : [], { [key]: inner })
  // A reference and a budget's own options replace each other.
  const replaces = key === "use" ? typeof inner === "string" : referenceIn(data) !== undefined
  return { ...(isData(data) && !replaces ? data : {}), [key]: inner }
}

const holdsOneOption = (shape: Shape): boolean =>
  shape.type === "value" ||
  shape.type === "budget" ||
  (shape.type === "list" && shape.switchable === true) ||
  (shape.type === "fields" && (shape.shorthand !== undefined || shape.switchable === true))

/** No name has more words, and each one more would cost a comparison with every name. */
const mostWords = 6

/** A variable does not show where a name ends. So these are its first words that are a typo of one, or else all. */
const mistypedIn = (words: Words, names: Words): string => {
  const starts = words.slice(0, mostWords).map((_, i) => words.slice(0, i + 1).join("_"))
  return starts.findLast((start) => nearest(start, names, typoShare) !== undefined) ?? words.join("_")
}

export const applyVariables = (
  variables: ReadonlyArray<Variable>,
  base: PipelineConfig | undefined
): Effect.Effect<PipelineConfig, InvalidConfig> =>
  Effect.suspend(() => {
    const problems = new Problems()
    const setBy = new Map<string, string>()
    let data: unknown = base ?? {}
    for (const { name, value, words } of variables) {
      const search = new Search(words, base === undefined)
      const places = search.find(document, base, words)
      const [place] = places
      // A key with no value sets nothing, but it can still name a strategy that takes its defaults.
      if (value === null && (base !== undefined || place?.shape.type === "value")) continue
      if (place === undefined) {
        const { names, words: rest } = search.deadEnd
        problems.unknown([name], `${quote(rest.join("_"))} names nothing here`, mistypedIn(rest, names), names)
      } else if (places.length > 1) {
        const all = places.map(({ path }) => pathText(path)).join(" or ")
        problems.add([name], `it can mean ${all}; address a strategy by its position, or by a name of its own`)
      } else if (base !== undefined && !holdsOneOption(place.shape)) {
        problems.add([name], "it must name one option")
      } else {
        const shorthand = place.shape.type === "fields" && typeof value === "string" ? place.shape.shorthand : undefined
        const path = shorthand === undefined ? place.path : [...place.path, shorthand]
        // A variable comes before those that continue its name, so a whole is set before any of its parts.
        const rival = path.map((_, i) => setBy.get(JSON.stringify(path.slice(0, i + 1)))).find(Predicate.isString)
        if (rival !== undefined) problems.add([name], `duplicate of ${rival}`)
        setBy.set(JSON.stringify(path), name)
        // The first of a list of tags starts the list afresh.
        const startsTags = place.shape.type === "value" && path.at(-1) === 0
        data = startsTags ? withValue(data, path.slice(0, -1), [value]) : withValue(data, path, value)
      }
    }
    return decode(data, problems)
  })
