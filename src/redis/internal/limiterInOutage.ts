/**
 * Stands in for a shared limiter during an outage. It holds this process's share of each limit twice. One counts only the
 * calls of outages, which Redis never hears of, or each of many short outages would grant a new share. The other goes on
 * from what the fleet was last known to have used, so that the processes together admit what was left.
 */
import { algorithmOf, type Rule, type States, usedIn } from "../../algorithms/limitStates.ts"
import type { Bucket, Segments, Window } from "../../algorithms/rateLimits.ts"
import type { Usage } from "../../strategies/rateLimiter/store.ts"

const shareOf = (rule: Rule, share: number): Rule => ({ ...rule, limit: rule.limit * share, burst: rule.burst * share })

export const withShares = (rules: ReadonlyArray<Rule>, share: number): ReadonlyArray<Rule> =>
  [...rules, ...rules].map((rule) => shareOf(rule, share))

const scaled = (state: Window | Bucket | Segments, factor: number): Window | Bucket | Segments => {
  if ("missing" in state) return { ...state, missing: state.missing * factor }
  const amounts = { used: state.used * factor, debt: state.debt * factor }
  if (!("older" in state)) return { ...state, ...amounts }
  return { ...state, ...amounts, older: state.older.map(({ last, used }) => ({ last, used: used * factor })) }
}

/** What is left goes to the nearest whole permit, or half a permit in each process would be of use to none. */
const usedShareOf = (rule: Rule, state: unknown, share: number, time: number): unknown => {
  const [capacity, used] = [algorithmOf(rule).capacity(rule), usedIn(rule, state, time)]
  const left = capacity - used
  const rounded = Math.min(Math.round(left * share), left, capacity * share)
  const factor = used > 0 && rounded > left * share ? (capacity * share - rounded) / used : share
  // A shared limiter has none but the built-in algorithms.
  return scaled(state as Window | Bucket | Segments, factor)
}

export const goingOnFrom = (
  fleet: { readonly rules: ReadonlyArray<Rule>; readonly states: States },
  own: States,
  share: number,
  time: number
): States => [
  ...own.slice(0, fleet.rules.length),
  ...fleet.rules.map((rule, i) => usedShareOf(rule, fleet.states[i], share, time))
]

export const tighterOfEachPair = (usage: ReadonlyArray<Usage>): ReadonlyArray<Usage> =>
  usage.slice(usage.length / 2).map((second, i) => {
    const first = usage[i]!
    return {
      ...first,
      available: Math.min(first.available, second.available),
      resetAfter: Math.max(first.resetAfter, second.resetAfter),
      moreAfter: (first.available < second.available ? first : second).moreAfter
    }
  })
