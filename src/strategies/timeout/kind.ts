import type { Kind } from "../../kernel/strategy/kind.ts"
import { timeoutSchema } from "./options.ts"
import { make } from "./Timeout.ts"

export const timeoutKind: Kind = { name: "timeout", schema: timeoutSchema, make, shorthand: "duration" }
