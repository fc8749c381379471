import type { Kind } from "../../kernel/strategy/kind.ts"
import { adaptive, make } from "./Bulkhead.ts"
import { adaptiveSchema, bulkheadSchema, resolveAdaptive } from "./options.ts"

export const bulkheadKind: Kind = { name: "bulkhead", schema: bulkheadSchema, make }

export const adaptiveBulkheadKind: Kind = {
  name: "adaptiveBulkhead",
  schema: adaptiveSchema,
  make: adaptive,
  check: resolveAdaptive
}
