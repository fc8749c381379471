import type { Kind } from "../../kernel/strategy/kind.ts"
import { limiterSchema, resolveLimiter } from "./options.ts"
import { make } from "./RateLimiter.ts"

export const rateLimiterKind: Kind = { name: "rateLimiter", schema: limiterSchema, make, check: resolveLimiter }
