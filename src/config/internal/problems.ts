/** Collects what is wrong with a configuration, so that one error can list it all. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { InvalidOptions } from "../../kernel/errors/errors.ts"
import { InvalidConfig } from "../Errors.ts"
import { nearest } from "./names.ts"

export type Path = ReadonlyArray<string | number>

type Problem = InvalidConfig["problems"][number]

const longestQuote = 80

export const quote = (text: string): string =>
  JSON.stringify(text.length > longestQuote ? `${text.slice(0, longestQuote)}…` : text)

export const show = (value: unknown): string => {
  if (value === undefined || value === null) return "nothing"
  if (typeof value === "string") return quote(value)
  if (typeof value === "function") return "a function"
  if (Array.isArray(value)) return "a list"
  if (value instanceof Date) return "a date"
  return typeof value === "number" || Predicate.isBoolean(value) ? String(value) : "an object"
}

export const pathText = (path: Path): string =>
  path
    .map((part, index) => {
      if (typeof part === "number") return `[${part}]`
      return /^[\w$-]{1,80}$/.test(part) ? `${index === 0 ? "" : "."}${part}` : `[${quote(part)}]`
    })
    .join("")

/** Guessing is the costly part of a refusal, and nobody reads this far. */
const mostGuesses = 1000

const mostListed = 30

/** Empty if there are none, or `message` has them all. */
const listing = (names: ReadonlyArray<string>, message: string): string => {
  if (names.every((name) => message.includes(quote(name)))) return ""
  const more = names.length > mostListed ? ` and ${names.length - mostListed} more` : ""
  return `; expected ${names.length > 1 ? "one of " : ""}${names.slice(0, mostListed).map(quote).join(", ")}${more}`
}

export class Problems {
  private readonly all: Array<Problem> = []
  private readonly suspects: Array<Problem> = []

  get count(): number {
    return this.all.length
  }

  /** Returns `undefined`, which stands in for the value that could not be read. */
  add(path: Path, message: string): undefined {
    this.all.push({ path: pathText(path), message })
    return undefined
  }

  expected(path: Path, expected: string, value: unknown): undefined {
    return this.add(path, `expected ${expected}, found ${show(value)}`)
  }

  /** Suggests the name that is near to `given`, or else lists them all. */
  unknown(path: Path, message: string, given: string, names: Iterable<string>): undefined {
    if (this.count >= mostGuesses) return this.add(path, message)
    const valid = [...new Set(names)]
    const guess = nearest(given, valid)
    if (guess === undefined) return this.add(path, message + listing(valid, message))
    this.all.push({ path: pathText(path), message, nearest: guess })
    return undefined
  }

  /** What a strategy said of the options at `path`. */
  options(path: Path, { problems }: InvalidOptions): undefined {
    for (const { expected, option, value } of problems) {
      const inner = option.split(".").map((part) => (/^\d+$/.test(part) ? Number(part) : part))
      this.add([...path, ...inner], `expected ${expected}, found ${value === "missing" ? "nothing" : value}`)
    }
    return undefined
  }

  /** No fault in itself, but a likely cause of any that there is. */
  suspect(message: string): void {
    this.suspects.push({ path: "", message })
  }

  orElse<A>(value: A): Effect.Effect<A, InvalidConfig> {
    if (this.count === 0) return Effect.succeed(value)
    return Effect.fail(new InvalidConfig({ problems: [...this.all, ...this.suspects] }))
  }
}

/** For a problem that leaves nothing else to check. */
export const refuse = (message: string): Effect.Effect<never, InvalidConfig> =>
  Effect.fail(new InvalidConfig({ problems: [{ path: "", message }] }))
