/** The keys of a `Keyed`, those in trouble first. Reading very many holds the process up, so it is done only when it may tell something. */
import type { Core } from "../../kernel/strategy/core.ts"
import { circuitTrouble, flatten, stateOf, worstOf } from "./parts.ts"
import type { State } from "./status.ts"

export interface Ranking {
  readonly state: State
  readonly inTrouble: number
  readonly keys: ReadonlyArray<string>
}

interface Known extends Ranking {
  readonly until: number
  readonly circuitChanges: number
  /** From then on, a circuit that has opened or closed ends it early. */
  readonly openToNewsAt: number
}

export const keysPerPage = 10

/** Up to this many are read for each request. */
const fewKeys = 1000

/** How long a ranking of more lasts: less than one refresh for 10,000 keys, and 15 s for 100,000. */
const millisPerKey = 0.15

export class Rankings {
  private readonly known = new WeakMap<Core, Known>()

  of(keyed: Core, time: number, circuitChanges: number): Ranking {
    const known = this.known.get(keyed)
    const isEarly = known !== undefined && time < known.until
    if (isEarly && (known.circuitChanges === circuitChanges || time < known.openToNewsAt)) return known
    const state = stateOf([keyed], time)
    const byTrouble: Array<Array<string>> = []
    for (const [key, instance] of keyed.instances!()) (byTrouble[worstOf(flatten(instance), time)] ??= []).push(key)
    const keys = byTrouble.filter(Boolean).toReversed().flat()
    const ranking = { state, inTrouble: keys.length - (byTrouble[0]?.length ?? 0), keys }
    const lasts = millisPerKey * keys.length
    // Circuits that keep changing must not have all keys read for each request.
    const isPageFull = byTrouble.slice(circuitTrouble).flat().length >= keysPerPage
    const openToNewsAt = isPageFull ? Infinity : isEarly ? time + lasts / 3 : time
    if (keys.length <= fewKeys) this.forget(keyed)
    else this.known.set(keyed, { ...ranking, until: time + lasts, circuitChanges, openToNewsAt })
    return ranking
  }

  forget(keyed: Core): void {
    this.known.delete(keyed)
  }
}
