import type { Kind } from "../../kernel/strategy/kind.ts"
import { make } from "./Fallback.ts"
import { fallbackSchema } from "./options.ts"

export const fallbackKind: Kind = { name: "fallback", schema: fallbackSchema, make }
