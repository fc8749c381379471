/** Those who get a turn in the store's rounds of upkeep. */

export interface Upkeep {
  /** Returns whether it wants another turn. */
  keepUp(time: number): boolean
}

export class PollList {
  private readonly turnsPerRound: number
  // Strategies have no end of life of their own, so the store must not be what keeps one alive.
  private readonly members = new Set<WeakRef<Upkeep>>()
  private readonly enrolled = new WeakSet<Upkeep>()

  constructor(turnsPerRound: number) {
    this.turnsPerRound = turnsPerRound
  }

  enrol(member: Upkeep): void {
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
      if (member?.keepUp(time)) staying.push(reference)
      else if (member !== undefined) this.enrolled.delete(member)
    }
    for (const reference of staying) this.members.add(reference)
  }
}
