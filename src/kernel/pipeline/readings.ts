/** The readings of many instances as one set, since a key must never become a label. */
import { type Call, derive, type Step } from "../call/call.ts"
import type { CircuitState } from "../call/events.ts"
import { type Readings, silent } from "../call/observer.ts"
import type { Source } from "../errors/errors.ts"
import { type Core, coreOf } from "../strategy/core.ts"
import { storeSource } from "../strategy/store.ts"

const severity: ReadonlyArray<CircuitState> = ["Closed", "HalfOpen", "Open", "Isolated"]

const either = <T>(first: T | undefined, second: T | undefined, pick: (a: T, b: T) => T): T | undefined =>
  first === undefined || second === undefined ? (first ?? second) : pick(first, second)

const sum = (a: number, b: number): number => a + b

/** Amounts add up, and of the rest the worst case shows. */
const combine = (a: Readings, b: Readings): Readings => ({
  circuit: either(a.circuit, b.circuit, (x, y) => (severity.indexOf(x) > severity.indexOf(y) ? x : y)),
  limit: either(a.limit, b.limit, Math.min),
  available: either(a.available, b.available, Math.min),
  quotaRemaining: either(a.quotaRemaining, b.quotaRemaining, Math.min),
  budgetAvailable: either(a.budgetAvailable, b.budgetAvailable, Math.min),
  rejectionProbability: either(a.rejectionProbability, b.rejectionProbability, Math.max),
  hedgeDelayMillis: either(a.hedgeDelayMillis, b.hedgeDelayMillis, Math.max),
  inUse: either(a.inUse, b.inUse, sum),
  queued: either(a.queued, b.queued, sum),
  targets: either(a.targets, b.targets, sum),
  targetsOut: either(a.targetsOut, b.targetsOut, sum),
  entries: either(a.entries, b.entries, sum)
})

const combineAll = (start: Readings, cores: Iterable<Core>, time: number): Readings => {
  let all = start
  for (const core of cores) {
    if (core.parts !== undefined) all = combineAll(all, core.parts.map(coreOf), time)
    else if (core.readings !== undefined) all = combine(all, core.readings(time))
  }
  return all
}

export const readingsOfAll = (cores: Iterable<Core>, time: number): Readings =>
  Object.fromEntries(Object.entries(combineAll({}, cores, time)).filter(([, value]) => value !== undefined))

/** Keeps an instance from offering its own readings, while its store and the strategies beyond it still do. Its events name `host`. */
export const hidingReadings = (outer: Call, next: Step, host?: Source): readonly [Call, Step] => {
  const { observer } = outer
  if (observer === undefined) return [outer, next]
  const call = derive(outer)
  call.observer = {
    ...observer,
    event: (event, by, inner) => observer.event(event, by, host ?? inner),
    watch: (source, strategy, by) => source.strategy === storeSource.strategy && observer.watch(source, strategy, by),
    inUse: silent.inUse,
    ended: silent.ended
  }
  return [call, (inner) => next(Object.assign(derive(inner), { observer }))]
}
