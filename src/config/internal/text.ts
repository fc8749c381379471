/** From the bytes of a file to its data. */
import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js"
import * as Effect from "effect/Effect"
import type { InvalidConfig } from "../Errors.ts"
import { maxBytes, tooLarge } from "./limits.ts"
import { parsers, reasonOf } from "./parsers.ts"
import { type Problems, refuse, show } from "./problems.ts"

export type Format = "json" | "yaml" | "toml"

const isTooLarge = (input: string | Uint8Array): boolean =>
  input.length > maxBytes || (typeof input === "string" && new TextEncoder().encode(input).length > maxBytes)

/** A parser may quote a whole line, however long. Its end says where. */
const shortened = (message: string): string =>
  message.length > 300 ? `${message.slice(0, 150)}…${message.slice(-150)}` : message

/** Fails if there is no data to be had. What is wrong with data that could be read goes to `problems`. */
export const readData = (
  input: string | Uint8Array,
  format: Format,
  problems: Problems
): Effect.Effect<unknown, InvalidConfig> => {
  if (!Object.hasOwn(parsers, format))
    return refuse(`expected the format "json", "yaml" or "toml", found ${show(format)}`)
  if (isTooLarge(input)) return refuse(tooLarge)
  const decoded = typeof input === "string" ? input : legacyHookDecode(input)
  const text = decoded.replace(/^\uFEFF+/, "").replace(/\r\n?/g, "\n")
  if (text.includes("\0")) return refuse("it is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8")
  if (text.trim() === "") return refuse("it is empty")
  const odd = text.split("\n").findIndex((line) => line.includes("\u00A0"))
  if (odd >= 0) problems.suspect(`line ${odd + 1} has a no-break space; use a plain one`)
  try {
    return Effect.succeed(parsers[format](text, problems))
  } catch (error) {
    problems.add([], `it is not valid ${format.toUpperCase()}: ${shortened(reasonOf(error))}`)
    return problems.orElse(undefined)
  }
}
