/** What a pool knows of one target. */
import { Latency, type Yardstick } from "./latency.ts"
import { serving, shareOf, type Standing } from "./standing.ts"
import { tuning } from "./tuning.ts"

export class Member {
  readonly name: string
  readonly latency: Latency
  weight = 1
  tier = 0
  inFlight = 0
  standing: Standing = serving(-Infinity)
  /** The end of a wait that it has asked for. */
  pausedUntil = -Infinity
  isIsolated = false
  /** Its failures since the last success. */
  streak = 0
  /** Whether its last call was served. One that turns calls away is always idle, which must not attract more. */
  hasServed = true
  /** The calls that `failures` is counted among. */
  samples = 0
  private failureRate = 0

  constructor(name: string, yardstick: Yardstick) {
    this.name = name
    this.latency = new Latency(yardstick)
  }

  /** When it can next be chosen. */
  get freeAt(): number {
    if (this.isIsolated) return Infinity
    return Math.max(this.pausedUntil, this.standing._tag === "Rested" ? this.standing.since : -Infinity)
  }

  get failures(): number {
    return this.failureRate * this.samples
  }

  /** An upper bound, by so many standard `errors`. Where it has had few calls, `presumed` fills in. */
  failureRateAtMost(presumed: number, errors: number): number {
    const calls = this.samples + tuning.presumedCalls
    const rate = (this.failures + presumed * tuning.presumedCalls) / calls
    const error = Math.sqrt((this.failureRate * (1 - this.failureRate)) / calls)
    const { commonStreak, leastFailureRate } = tuning
    return Math.min(1, Math.max(leastFailureRate, rate + errors * error, this.streak / (this.streak + commonStreak)))
  }

  count(failed: boolean): void {
    this.streak = failed ? this.streak + 1 : 0
    this.samples = Math.min(tuning.failureSamples, this.samples + 1)
    this.failureRate += (Number(failed) - this.failureRate) / this.samples
  }

  /** Whether it takes a call that has drawn `luck`, from 0 to 1. */
  admits(luck: number, time: number): boolean {
    if (this.standing._tag === "Rested") return !this.latency.isAwaited(time)
    return luck < shareOf(this.standing, time) && !this.latency.isHung(time)
  }

  /** Whether it should get a call for which `drawn` was drawn. Between idle targets that are alike, the draw stands. */
  beats(drawn: Member, time: number): boolean {
    if (!this.hasServed || this.standing._tag === "Rested") return false
    const isStalled = this.latency.isStalled(time)
    if (isStalled !== drawn.latency.isStalled(time)) return !isStalled
    // A lighter target has to be faster by more than it is lighter, or a canary could get all the calls.
    if (this.latency.isSlowerThan(drawn.latency, this.weight / drawn.weight, time)) return false
    const share = shareOf(this.standing, time)
    if (share === 1 && drawn.latency.isSlowerThan(this.latency, drawn.weight / this.weight, time)) return true
    return (
      (this.inFlight + 1) / (this.weight * share) <= drawn.inFlight / (drawn.weight * shareOf(drawn.standing, time))
    )
  }
}
