import type { Any } from "../../kernel/call/types.ts"
import type { Repeats } from "../../kernel/outcome/outcome.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import type { Kind } from "../../kernel/strategy/kind.ts"
import { HedgingCore } from "./core.ts"
import { adaptive, make } from "./Hedging.ts"
import { adaptiveHedgingSchema, hedgingSchema } from "./options.ts"

export const hedgingKind: Kind = { name: "hedging", schema: hedgingSchema, make }

export const adaptiveHedgingKind: Kind = { name: "adaptiveHedging", schema: adaptiveHedgingSchema, make: adaptive }

/** For the HTTP client, which judges each outcome itself. The options must have passed the schema. */
export const hedgingWith = (options: object, repeats: Repeats): Any => toStrategy(new HedgingCore(options, repeats))
