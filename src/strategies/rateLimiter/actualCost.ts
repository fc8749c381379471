/** What a call turned out to cost. */
import type { Call } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"

/** `undefined` leaves the estimate standing. A function that fails must not cost the caller an answer that is paid for. */
export const actualCostOf = ({ actualCost, traits }: Call, source: Source, value: unknown): number | undefined => {
  const latest = traits?.opening?.latest
  if (actualCost === undefined || (traits?.opening !== undefined && latest?._tag !== "Success")) return undefined
  let fault: string
  try {
    const cost: unknown = actualCost(latest?._tag === "Success" ? latest.value : value)
    if (cost === undefined || (typeof cost === "number" && cost >= 0 && cost < Infinity)) return cost
    fault = `gave ${typeof cost === "number" ? cost : `a value of type ${typeof cost}`}`
  } catch (error) {
    fault = `threw ${error instanceof Error ? error.name : "a value"}`
  }
  warnOnce(
    `actualCost ${fault}, so the rate limiter "${source.strategy}" has kept the estimate. It must give a number that is 0 or more, or undefined.`
  )
  return undefined
}
