/** The keys of a `Keyed`, those in trouble first. Reading very many holds the process up, so it is done only when it may tell something. */
import type { Core } from "../../kernel/strategy/core.ts"
import { circuitTrouble, flatten, stateOf, troubleOf } from "./parts.ts"
import type { State } from "./status.ts"

export interface Ranking {
  readonly state: State
  readonly inTrouble: number
  readonly keys: ReadonlyArray<string>
}

interface Known extends Ranking {
  readonly until: number
  readonly circuitChanges: number
  readonly circuitsOut: number
}

export const keysPerPage = 10

/** Up to this many are read for each request. */
const fewKeys = 1000

/** How long a ranking of more lasts: less than one refresh for 10,000 keys, and 15 s for 100,000. */
const millisPerKey = 0.15

export class Rankings {
  private readonly known = new WeakMap<Core, Known>()

  /** A circuit that has opened or closed is news at once, unless a whole page of them is open already. */
  of(keyed: Core, time: number, circuitChanges: number): Ranking {
    const known = this.known.get(keyed)
    if (known && time < known.until && (known.circuitChanges === circuitChanges || known.circuitsOut >= keysPerPage))
      return known
    const state = stateOf([keyed], time)
    const byTrouble: Array<Array<string>> = []
    for (const [key, instance] of keyed.instances!())
      (byTrouble[troubleOf(stateOf(flatten(instance), time))] ??= []).push(key)
    const keys = byTrouble.filter(Boolean).toReversed().flat()
    const ranking = { state, inTrouble: keys.length - (byTrouble[0]?.length ?? 0), keys }
    const circuitsOut = byTrouble.slice(circuitTrouble).flat().length
    if (keys.length <= fewKeys) this.forget(keyed)
    else this.known.set(keyed, { ...ranking, until: time + millisPerKey * keys.length, circuitChanges, circuitsOut })
    return ranking
  }

  forget(keyed: Core): void {
    this.known.delete(keyed)
  }
}
