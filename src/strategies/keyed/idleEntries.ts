/** The entries with no call inside, and which of them is to go. */
import { LinkedList } from "../../algorithms/linkedList.ts"
import type { Entry } from "./entry.ts"

/**
 * One ranking picks this share of the keys to go, one after another. The keys that come meanwhile are safe until the next, so
 * they have time to show how much they use. Picking anew each time would let two busy keys push each other out for ever.
 */
const pickedShare = 1 / 8

/** Each new key earns the ranking of this many entries, which keeps the mean time that it takes constant. */
const earnedPerKey = 16

export class IdleEntries {
  /** Longest idle first. */
  private readonly list = new LinkedList<Entry>()
  /** The least loss last. One that has been called since is no longer ranked, and is passed over. */
  private picked: Array<Entry> = []
  private earned = 0

  add(entry: Entry, time: number): void {
    // A whole number takes no memory of its own.
    entry.idleSince = Math.ceil(time)
    this.list.append(entry)
  }

  remove(entry: Entry): void {
    entry.isRanked = false
    this.list.remove(entry)
    if (this.list.first === undefined && this.picked.length > 0) this.picked = []
  }

  /** Takes out the next entry that has been idle for `idleAfter` and is at rest. Those that are not go to the back. */
  takeExpired(time: number, idleAfter: number): Entry | undefined {
    // An entry that was sent to the back just now ends the round, also when `idleAfter` is zero.
    for (let entry; (entry = this.list.first) && entry.idleSince < time && time - entry.idleSince >= idleAfter;) {
      this.remove(entry)
      if (entry.atRest(time)) return entry
      this.add(entry, time)
    }
    return undefined
  }

  /** For each new key, of `size` in all. What is not used is saved. */
  earn(size: number): void {
    this.earned = Math.min(this.earned + earnedPerKey, earnedPerKey * (size + 1))
  }

  /** Takes out an entry with which little is lost, unless all must be kept. */
  takeCheapest(time: number, size: number): Entry | undefined {
    const { first } = this.list
    const entry = first?.atRest(time) ? first : (this.nextPicked(time) ?? this.rank(time, size))
    if (entry !== undefined) this.remove(entry)
    return entry
  }

  private nextPicked(time: number): Entry | undefined {
    for (let entry; (entry = this.picked.pop());) if (entry.isRanked && entry.loss(time) < Infinity) return entry
    return undefined
  }

  /** Of all entries if that has been earned, and else of those that have fallen idle since the last time. */
  private rank(time: number, size: number): Entry | undefined {
    const ofAll = this.earned >= size
    if (ofAll) this.earned -= size
    const ranked: Array<{ readonly entry: Entry; readonly loss: number }> = []
    for (let entry = this.list.last; entry !== undefined && (ofAll || !entry.isRanked); entry = entry.previous) {
      entry.isRanked = true
      const loss = entry.loss(time)
      if (loss < Infinity) ranked.push({ entry, loss })
    }
    // Among equals the longest idle stays last, and so goes first.
    ranked.sort((a, b) => b.loss - a.loss)
    this.picked = ranked.slice(-Math.ceil(size * pickedShare)).map(({ entry }) => entry)
    return this.picked.pop()
  }
}
