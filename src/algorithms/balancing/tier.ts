/** The free targets of one tier, and the choice among them. */
import type { Member } from "./member.ts"
import { tuning } from "./tuning.ts"

export class Tier<M extends Member> {
  private readonly members: Array<M> = []
  /** The sum of the weights up to each member. */
  private readonly sums: Array<number> = []

  add(member: M): void {
    this.members.push(member)
    this.sums.push((this.sums.at(-1) ?? 0) + member.weight)
  }

  /** Draws among those that `admits`, and gives the call to any that is `allowed` and does better. */
  choose(
    admits: (member: M) => boolean,
    allowed: (member: M) => boolean,
    random: () => number,
    time: number
  ): M | undefined {
    let best = this.draw(admits, random)
    if (best === undefined) return undefined
    const { members } = this
    const count = Math.min(members.length, tuning.challengers + 1)
    const offset = random() * members.length
    for (let index = 0; index < count; index++) {
      const other = members[(Math.floor(offset) + Math.floor((index * members.length) / count)) % members.length]!
      if (other !== best && allowed(other) && other.beats(best, time)) best = other
    }
    return best
  }

  private draw(admits: (member: M) => boolean, random: () => number): M | undefined {
    for (let draw = 0; draw < tuning.draws; draw++) {
      const member = this.at(random())
      if (admits(member)) return member
    }
    const rest = new Tier<M>()
    for (const member of this.members) if (admits(member)) rest.add(member)
    return rest.members.length === 0 ? undefined : rest.at(random())
  }

  private at(fraction: number): M {
    const point = fraction * this.sums.at(-1)!
    let [low, high] = [0, this.sums.length - 1]
    while (low < high) {
      const middle = (low + high) >> 1
      if (this.sums[middle]! > point) high = middle
      else low = middle + 1
    }
    return this.members[low]!
  }
}

/** Lowest first. */
export const tiersOf = <M extends Member>(members: ReadonlyArray<M>): ReadonlyArray<Tier<M>> => {
  const tiers = new Map<number, Tier<M>>()
  for (const member of members) {
    if (!tiers.has(member.tier)) tiers.set(member.tier, new Tier())
    tiers.get(member.tier)!.add(member)
  }
  return [...tiers].toSorted(([a], [b]) => a - b).map(([, tier]) => tier)
}
