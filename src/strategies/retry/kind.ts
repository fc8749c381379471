import type { Any } from "../../kernel/call/types.ts"
import type { Repeats } from "../../kernel/outcome/outcome.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import type { Kind } from "../../kernel/strategy/kind.ts"
import { RetryCore } from "./core.ts"
import { retrySchema } from "./options.ts"
import { make } from "./Retry.ts"

export const retryKind: Kind = { name: "retry", schema: retrySchema, make, check: (options) => new RetryCore(options) }

/** For the HTTP client, which judges each outcome itself. The options must have passed the schema. */
export const retryWith = (options: object, repeats: Repeats): Any => toStrategy(new RetryCore(options, repeats))
