import type { Kind } from "../../kernel/strategy/kind.ts"
import { make } from "./Caching.ts"
import { cachingSchema } from "./options.ts"

export const cachingKind: Kind = { name: "caching", schema: cachingSchema, make }
