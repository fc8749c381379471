/** A response belongs to its own request, so no cache may stand around one. A cache that is hidden in a `Keyed` lets requests pass. */
import type { Any } from "../../kernel/call/types.ts"
import { invalid } from "../../kernel/options.ts"
import { andItsParts, coreOf } from "../../kernel/strategy/core.ts"

export const refuseCache = (owner: string, option: string, strategy: Any): void => {
  if (!andItsParts(coreOf(strategy)).some(({ kind }) => kind === "caching")) return
  throw invalid(
    owner,
    option,
    strategy,
    "one without a cache, which would give one request another's response. Cache the decoded data instead"
  )
}
