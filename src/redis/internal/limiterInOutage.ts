/**
 * Stands in for a shared limiter during an outage. It holds each limit twice: as this process's share, and whole, going
 * on from what the fleet was last known to have used. So an outage does not hand out a spent quota again.
 */
import type { Rule, States } from "../../algorithms/limitStates.ts"
import type { Usage } from "../../strategies/rateLimiter/store.ts"
import type { Fleet } from "./fleet.ts"

export const withShares = (fleet: Fleet, rules: ReadonlyArray<Rule>): ReadonlyArray<Rule> => [
  ...rules.map((rule) => ({ ...rule, limit: fleet.localLimit(rule.limit), burst: fleet.localLimit(rule.burst) })),
  ...rules
]

/** The shares keep what they have used, or each of many short outages would grant a new one. */
export const goingOnFrom = (heard: States, states: States): States => [...states.slice(0, heard.length), ...heard]

export const tighterOfEachPair = (usage: ReadonlyArray<Usage>): ReadonlyArray<Usage> =>
  usage.slice(usage.length / 2).map((whole, i) => (whole.available < usage[i]!.available ? whole : usage[i]!))
