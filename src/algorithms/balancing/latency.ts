/** How fast a target answers, and how sure that is. Means are of logarithms, so that one slow answer counts for little. */
import { tuning } from "./tuning.ts"

/** What the targets of one pool share. */
export class Yardstick {
  /** The pool's calls so far, for each of its targets. */
  rounds = 0
  /** Over all targets. */
  mean = Infinity
  private variance = tuning.spread.atFirst ** 2
  private samples = 2

  get spread(): number {
    return Math.max(tuning.spread.least, Math.sqrt(this.variance))
  }

  /** A clock on which evidence fades by e in each unit. */
  ageAt(time: number): number {
    return this.rounds / tuning.fadesIn.calls + time / tuning.fadesIn.millis
  }

  noteAnswer(sample: number): void {
    this.mean = this.mean === Infinity ? sample : this.mean + (sample - this.mean) / tuning.latencySamples
  }

  noteSquare(square: number): void {
    this.samples = Math.min(tuning.spreadSamples, this.samples + 1)
    // A target that has just become slow must not pass for a wide spread.
    this.variance += (Math.min(square, (4 * this.spread) ** 2) - this.variance) / this.samples
  }
}

/** What a load of random arrivals reaches by chance. */
const upTo = (load: number): number => load + 2 * Math.sqrt(load)

export class Latency {
  private readonly yardstick: Yardstick
  private mean = 0
  /** The calls that those answers were waited for with, themselves included. */
  private load = 1
  private samples = 0
  private sampledAt = 0
  /** Its lowest mean so far, and the load at that. */
  private best = { mean: Infinity, load: 1, at: 0 }
  private longest = 0
  private unanswered = 0
  private sentAt = -Infinity
  /** When the first call since its last answer was sent. */
  private silentSince = Infinity

  constructor(yardstick: Yardstick) {
    this.yardstick = yardstick
  }

  /** Returns the load that the call meets. */
  send(time: number): number {
    this.sentAt = time
    this.silentSince = Math.min(this.silentSince, time)
    return ++this.unanswered
  }

  receive(): void {
    this.unanswered--
    this.silentSince = Infinity
  }

  /** A call that was not `served` shows only that the target is no faster than that. */
  measure(millis: number, load: number, served: boolean, time: number): void {
    // Differences under a millisecond are this process's own noise.
    const sample = Math.log1p(millis)
    const known = this.evidence(time)
    if (!served && sample <= (known === 0 ? this.yardstick.mean : this.mean)) return
    if (served) this.longest = Math.max(millis, this.longest * tuning.overdue.fade)
    if (served) this.yardstick.noteAnswer(sample)
    if (served && known >= 1) this.yardstick.noteSquare(((sample - this.mean) ** 2 * known) / (known + 1))
    this.samples = Math.min(tuning.latencySamples, known + 1)
    this.sampledAt = this.yardstick.ageAt(time)
    this.mean += (sample - this.mean) / this.samples
    this.load += (load - this.load) / this.samples
    if (this.samples >= tuning.strain.leastSamples && this.mean < this.bestAt(time))
      this.best = { mean: this.mean, load: this.load, at: time }
  }

  /** Whether its calls are queueing. */
  isStrained(time: number): boolean {
    return (
      this.samples > 0 &&
      this.mean - this.bestAt(time) > Math.log(tuning.strain.factor) &&
      this.unanswered > upTo(this.best.load)
    )
  }

  forget(): void {
    this.samples = 0
  }

  isOverdue(millis: number): boolean {
    return millis > tuning.overdue.factor * this.longest
  }

  /** Whether its latest call has yet to show what has become of it. */
  isAwaited(time: number): boolean {
    const silence = time - this.silentSince
    return silence >= 0 && time - this.sentAt < Math.max(tuning.silentGap, silence / 2)
  }

  isStalled(time: number): boolean {
    return this.isOverdue(time - this.silentSince) && this.isAwaited(time)
  }

  /** Surer than `isStalled`: sure enough to leave its tier. */
  isHung(time: number): boolean {
    const isKnown = this.longest > 0 && this.unanswered >= tuning.commonStreak
    return isKnown && time - this.silentSince >= tuning.hang && this.isStalled(time)
  }

  /** By more than the `factor`. */
  isSlowerThan(other: Latency, factor: number, time: number): boolean {
    if (this.samples === 0 || other.samples === 0 || this.mean <= other.mean) return false
    // Calls that are under way count, so that only one at a time looks at a slow target again.
    const error = Math.sqrt(1 / (this.evidence(time) + this.unanswered) + 1 / other.evidence(time))
    // A mean says little of a load far from the one that it was measured at, since the difference may be a queue.
    const drained = Math.min(1, upTo(this.unanswered + 1) / this.load)
    const crowded = Math.max(1, (other.unanswered + 1) / upTo(other.load))
    return (
      this.mean - other.mean + Math.log(drained / crowded / Math.max(1, factor)) >
      tuning.standardErrors * this.yardstick.spread * error
    )
  }

  /** The usual answer, if any is known. */
  get millis(): number | undefined {
    return this.samples === 0 ? undefined : Math.expm1(this.mean)
  }

  private bestAt(time: number): number {
    return this.best.mean + (time - this.best.at) / tuning.fadesIn.millis
  }

  private evidence(time: number): number {
    return this.samples === 0 ? 0 : this.samples * Math.exp(this.sampledAt - this.yardstick.ageAt(time))
  }
}
