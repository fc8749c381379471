/** Lists of error tags as people write them. A tag that matches no error switches a strategy off, and nobody notices. */
import { localRejections } from "../../kernel/errors/wire.ts"
import { nearest, spelled } from "./names.ts"

const ownTags = [...localRejections, "TimeoutRejected", "RetryExhausted"]

/** A variable may hold a list as JSON or YAML would write it. */
const itemsIn = (text: string): ReadonlyArray<string> => {
  const inside = /^\s*\[(.*)\]\s*$/s.exec(text)?.[1]
  if (inside?.trim() === "") return []
  return (inside ?? text).split(",").map((item) => item.trim().replace(/^(["'])(.*)\1$/, "$2"))
}

/** What a missing comma, or a template that was not filled in, leaves behind. */
export const noTag = /[\s<>{}[\]"'`]|^\$\(?[A-Z_]+\)?$|^(%.*%|@.*@|__.*__)$/

/** A list, or a text with commas, which is all that a variable can hold. */
export const tagsIn = (input: unknown): ReadonlyArray<string | number> | undefined => {
  const given: unknown = typeof input === "string" ? itemsIn(input) : typeof input === "number" ? [input] : input
  if (!Array.isArray(given)) return undefined
  const items = Array.from(
    given,
    (item) => (typeof item === "number" ? String(item) : typeof item === "string" && item.trim()) || undefined
  )
  // A number that is no status can still be an error's code.
  const read = (item: string): string | number =>
    /^[1-5]\d\d$/.test(item) ? Number(item) : (spelled(item, ownTags) ?? item)
  return items.every((item) => item !== undefined) ? items.map(read) : undefined
}

const nearTag = (tag: string): string | undefined => {
  if (nearest(tag, ["retryable"], 0.25) !== undefined) return "retryable, without the brackets"
  const shortened = /^(timeout|bulkhead(full)?|ratelimit(ed|er)?)$/i.test(tag) ? tag.slice(0, 7).toLowerCase() : "-"
  return ownTags.find((own) => own.toLowerCase().startsWith(shortened)) ?? nearest(tag, ownTags, 0.2)
}

/** What is odd about a tag. Any text can be one, so it is no reason to refuse the file. */
export const doubtAbout = (tag: string): string | undefined => {
  if (ownTags.includes(tag.split(".")[0]!)) return undefined
  if (/^(\.?\*|all|any|true)$/i.test(tag))
    return "it matches only an error with that very _tag. To handle all, leave the option out."
  if (/^(none|null|nil|undefined|false)$/i.test(tag))
    return "it matches only an error with that very _tag. To handle none, write []."
  if (/^[1-5][\dx]x$/i.test(tag)) return "statuses are compared whole. List each."
  if (/[;|*]/.test(tag)) return "tags are compared whole. List each, with commas between them."
  const near = nearTag(tag)
  return near === undefined ? undefined : `did you mean ${near}?`
}
