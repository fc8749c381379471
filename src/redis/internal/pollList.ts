/** Those who get a turn in the store's rounds of upkeep. */

export interface Upkeep {
  /** Returns whether it wants another turn. */
  keepUp(time: number): boolean
  /** Whether a running call depends on its turns. A call that waits on nothing reachable could be collected with it. */
  isHolding?(): boolean
  /** Gives back all that it holds in Redis, since the store is closing. */
  letGo?(): void
}

export class PollList {
  private readonly turnsPerRound: number
  // Strategies have no end of life of their own, so the store must not be what keeps one alive.
  private readonly members = new Set<WeakRef<Upkeep>>()
  private readonly holding = new Set<Upkeep>()
  private readonly enrolled = new WeakSet<Upkeep>()

  constructor(turnsPerRound: number) {
    this.turnsPerRound = turnsPerRound
  }

  get isHolding(): boolean {
    return [...this.holding].some((member) => member.isHolding?.())
  }

  letGo(): void {
    for (const member of this.holding) member.letGo?.()
  }

  enrol(member: Upkeep): void {
    if (member.isHolding?.()) this.holding.add(member)
    if (this.enrolled.has(member)) return
    this.enrolled.add(member)
    this.members.add(new WeakRef(member))
  }

  /** Whoever has had a turn goes to the back. Leaving uses up none. */
  round(time: number): void {
    const staying: Array<WeakRef<Upkeep>> = []
    for (const reference of this.members) {
      if (staying.length >= this.turnsPerRound) break
      this.members.delete(reference)
      const member = reference.deref()
      if (member === undefined) continue
      const stays = member.keepUp(time)
      if (stays) staying.push(reference)
      else this.enrolled.delete(member)
      if (stays && member.isHolding?.()) this.holding.add(member)
      else this.holding.delete(member)
    }
    for (const reference of staying) this.members.add(reference)
  }
}
