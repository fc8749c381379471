import type { Kind } from "../../kernel/strategy/kind.ts"
import { throttleSchema } from "./options.ts"
import { make } from "./Throttle.ts"

export const throttleKind: Kind = { name: "throttle", schema: throttleSchema, make }
