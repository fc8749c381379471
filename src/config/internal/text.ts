/** From the bytes of a file to its data. */
import * as Effect from "effect/Effect"
import * as Json5 from "effect/encoding/Json5"
import * as Toml from "effect/encoding/Toml"
import * as Result from "effect/Result"
import type { InvalidConfig } from "../Errors.ts"
import { repeatedKeys } from "./jsonKeys.ts"
import { maxBytes, maxDepth, tooDeep, tooLarge } from "./limits.ts"
import { type Problems, refuse, show } from "./problems.ts"
import { parseYaml } from "./yaml.ts"

export type Format = "json" | "yaml" | "toml"

type Parser = (text: string) => Result.Result<unknown, { readonly message: string }>

const parsers: ReadonlyMap<Format, Parser> = new Map<Format, Parser>([
  ["json", Json5.parse],
  ["yaml", parseYaml],
  ["toml", Toml.parse]
])

/** Without a byte-order mark, UTF-16 shows by the zero beside its first character, which in every format is ASCII. */
const encodingOf = ([first, second]: Uint8Array): string => {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le"
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8"
}

const lastLineOf = (text: string): number => text.split("\n").length

const decode = (bytes: Uint8Array): Effect.Effect<string, InvalidConfig> => {
  const encoding = encodingOf(bytes)
  const text = Result.try(() => new TextDecoder(encoding, { fatal: true }).decode(bytes))
  if (Result.isSuccess(text)) return Effect.succeed(text.success)
  const [sound = ""] = new TextDecoder(encoding).decode(bytes).split("\uFFFD", 1)
  return refuse(`line ${lastLineOf(sound)} is not valid ${encoding.toUpperCase()}; save the file as UTF-8`)
}

const isTooLarge = (input: string | Uint8Array): boolean =>
  input.length > maxBytes || (typeof input === "string" && new TextEncoder().encode(input).length > maxBytes)

/** Far beyond our limit a parser meets its own, or the runtime's. */
const outOfDepth = /^(Maximum call stack|too much recursion|YAML collections exceed)/i

/** TOML nests by dots too, and its parser follows them without a limit. */
const deepKey = new RegExp(String.raw`^[ \t[]*(?:[\w-]+\.){${maxDepth}}`, "m")

/** A parser may quote a whole line, however long. Its end says where. */
const shortened = (message: string): string =>
  message.length > 300 ? `${message.slice(0, 150)}…${message.slice(-150)}` : message

/** Fails if there is no data to be had. What is wrong with data that could be read goes to `problems`. */
export const readData = (
  input: string | Uint8Array,
  format: Format,
  problems: Problems
): Effect.Effect<unknown, InvalidConfig> =>
  Effect.gen(function* () {
    const parse = parsers.get(format)
    if (parse === undefined) return yield* refuse(`expected the format "json", "yaml" or "toml", found ${show(format)}`)
    if (isTooLarge(input)) return yield* refuse(tooLarge)
    const decoded = typeof input === "string" ? input : yield* decode(input)
    const text = decoded.replace(/^\uFEFF+/, "").replace(/\r\n?/g, "\n")
    if (text.includes("\0")) return yield* refuse("it is not text in UTF-8 or UTF-16; save the file as UTF-8")
    if (text.trim() === "") return yield* refuse("it is empty")
    const repeated = format === "json" ? repeatedKeys(text) : []
    if (repeated === undefined || (format === "toml" && deepKey.test(text))) return yield* refuse(tooDeep)
    const hidden = text.indexOf("\u00A0")
    if (hidden >= 0) problems.suspect(`line ${lastLineOf(text.slice(0, hidden))} has a no-break space; use a plain one`)
    const data = parse(text)
    if (Result.isSuccess(data)) {
      for (const path of repeated) problems.add(path, "duplicate key")
      return data.success
    }
    const { message } = data.failure
    problems.add(
      [],
      outOfDepth.test(message) ? tooDeep : `it is not valid ${format.toUpperCase()}: ${shortened(message)}`
    )
    return yield* problems.orElse(undefined)
  })
