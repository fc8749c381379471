/** The names of keys. They are part of the stored format, which docs/redis-format.md describes. */
import type { Address } from "../../kernel/strategy/store.ts"

export type Kind = "limiter" | "bulkhead" | "circuit" | "cache" | "pause" | "processes" | "ping"

/** By UTF-16 code unit, since `encodeURIComponent` throws on a lone surrogate and UTF-8 would merge them all. */
export const escaped = (text: string): string =>
  text.replace(/[^\w.-]/g, (character) => {
    const hex = character.charCodeAt(0).toString(16).toUpperCase()
    return hex.length <= 2 ? `%${hex.padStart(2, "0")}` : `%u${hex.padStart(4, "0")}`
  })

/** The braces make the name and the partition alone decide the cluster slot. */
export const keyOf = (prefix: string, kind: Kind, { name, partition }: Address): string =>
  `${prefix}:v1:${kind}:{${[name, ...partition].map(escaped).join(":")}}`
