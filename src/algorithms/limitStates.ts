/** Several limits as one: a call is charged to all of them or to none. */
import { instant } from "./instant.ts"
import { type Algorithm, fixedWindow, type Indebted, type Limit, slidingWindow, tokenBucket } from "./rateLimits.ts"

export const builtIn: Record<AlgorithmName, Algorithm> = { slidingWindow, fixedWindow, tokenBucket }

export type AlgorithmName = "slidingWindow" | "fixedWindow" | "tokenBucket"

export const algorithmOf = ({ algorithm }: Rule): Algorithm =>
  typeof algorithm === "string" ? builtIn[algorithm] : algorithm

/** A bucket that holds less than one permit admits an ordinary call when it is full, and then pays off the debt. */
const largestCostOf = (rule: Rule): number =>
  rule.algorithm === "tokenBucket" ? Math.max(1, rule.burst) : algorithmOf(rule).capacity(rule)

export const capacityOf = (rules: ReadonlyArray<Rule>): number => {
  let capacity = Infinity
  for (const rule of rules) capacity = Math.min(capacity, largestCostOf(rule))
  return capacity
}

export interface Rule extends Limit {
  readonly algorithm: AlgorithmName | Algorithm
}

/** One state for each rule. */
export type States = ReadonlyArray<unknown>

export const initialStates = (rules: ReadonlyArray<Rule>, time: number): States =>
  rules.map((rule) => algorithmOf(rule).initial(rule, time))

/** A cost that is more than a limit holds waits until all its permits are back, and leaves a debt. */
export const waitFor = (rules: ReadonlyArray<Rule>, states: States, time: number, cost: number): number => {
  let wait = 0
  for (let i = 0; i < rules.length && cost > 0; i++) {
    const rule = rules[i]!
    const algorithm = algorithmOf(rule)
    wait = Math.max(wait, algorithm.waitFor(states[i], rule, time, Math.min(cost, algorithm.capacity(rule))))
  }
  return wait < instant ? 0 : wait
}

export const take = (rules: ReadonlyArray<Rule>, states: States, time: number, cost: number): States =>
  rules.map((rule, i) => algorithmOf(rule).take(states[i], rule, time, cost))

export const refund = (
  rules: ReadonlyArray<Rule>,
  states: States,
  time: number,
  cost: number,
  takenAt: number
): States =>
  rules.map((rule, i) =>
    time - takenAt < rule.window
      ? (algorithmOf(rule).refund?.(states[i], rule, time, cost, takenAt) ?? states[i])
      : states[i]
  )

export const availableIn = (rule: Rule, state: unknown, time: number): number =>
  Math.max(0, algorithmOf(rule).available(state, rule, time))

export const usedIn = (rule: Rule, state: unknown, time: number): number =>
  algorithmOf(rule).capacity(rule) - algorithmOf(rule).available(state, rule, time)

const isWindow = ({ algorithm }: Rule): boolean => algorithm === "slidingWindow" || algorithm === "fixedWindow"

/** The states for new rules. What was used stays used and a debt stays owed, also under another algorithm or window. */
export const carryStates = (
  from: ReadonlyArray<Rule>,
  states: States,
  to: ReadonlyArray<Rule>,
  time: number
): States => {
  const unclaimed = from.map((rule, i) => ({ rule, state: states[i] }))
  const claim = (fits: (old: Rule) => boolean): (typeof unclaimed)[number] | undefined => {
    const index = unclaimed.findIndex(({ rule }) => fits(rule))
    return index < 0 ? undefined : unclaimed.splice(index, 1)[0]
  }
  const sameWindow = to.map((rule) => claim((old) => old.window === rule.window))
  return to.map((rule, i) => {
    const algorithm = algorithmOf(rule)
    const old = sameWindow[i] ?? claim(() => true)
    if (old === undefined) return algorithm.initial(rule, time)
    // Taking nothing settles the past at the old rate, and then lets a debt have the room that a higher limit makes.
    const settled = algorithmOf(old.rule).take(old.state, old.rule, time, 0)
    if (old.rule.algorithm === rule.algorithm && old.rule.window === rule.window) {
      return isWindow(rule) ? algorithm.take(settled, rule, time, 0) : settled
    }
    const used = usedIn(old.rule, settled, time)
    const debt = isWindow(old.rule)
      ? (settled as Indebted).debt
      : Math.max(0, used - algorithmOf(old.rule).capacity(old.rule))
    // Calls that were within the old limit fill the new window at most.
    const carried = isWindow(rule) ? Math.min(used, rule.limit + debt) : used
    return algorithm.take(algorithm.initial(rule, time), rule, time, carried)
  })
}
