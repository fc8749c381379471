/** A concurrency limit that follows the latency. It gathers calls into rounds, and keeps the time for its states. */
import { type Operation, type Round, RoundSampler, type TimedCall } from "./round.ts"
import { afterAnswer, afterRound, isCongested, probe, stall, suspect } from "./states.ts"
import type { Bounds, Measuring, State } from "./states.ts"
import { tuning, within } from "./tuning.ts"

export type { Bounds, TimedCall }

const roundSize = (state: State, last: Round | undefined): number => {
  if (last === undefined) return tuning.roundCalls
  const limit = Math.round(state.limit)
  // The probes of all clients must last equally long, whatever their shares.
  if (state._tag === "Probing" && state.scheduled)
    return limit * Math.max(tuning.roundTrips, tuning.shortestProbe / last.millis)
  const inFlight = Math.min(limit, last.peakInFlight)
  const isHurried = state._tag === "Suspect" || (state._tag === "Probing" && !isCongested(state))
  const affordable = inFlight * (isHurried ? tuning.hurriedRoundTrips : tuning.roundTrips)
  const precise = Math.max(tuning.roundCalls, (last.spread / tuning.precision) ** 2)
  const fewest = state._tag === "Clear" ? tuning.roundCalls : tuning.fewestCalls
  return Math.max(fewest, inFlight / 2, Math.min(precise, affordable))
}

export class AdaptiveLimit {
  /** In calls a millisecond. */
  throughput = 0
  private bounds: Bounds
  private state: State
  private sampler = new RoundSampler(tuning.roundCalls)
  private last: Round | undefined = undefined
  /** Of the last round within tolerance. */
  private healthy = { inFlight: 0, millis: tuning.unknownRoundTrip, endedAt: 0 }
  private readonly operations = new Map<string | undefined, Operation>()
  private latest = { start: 0, inFlight: 0 }
  private timeoutsInARow = 0
  private slowInARow = 0
  private stalledAt = -Infinity
  private probeAt = Infinity

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.state = { _tag: "Starting", limit: bounds.initial, baseline: undefined }
  }

  get limit(): number {
    return Math.round(this.state.limit)
  }

  get isStalled(): boolean {
    return this.state._tag === "Stalled"
  }

  get isProbing(): boolean {
    return this.state._tag === "Probing"
  }

  get isCongested(): boolean {
    return isCongested(this.state)
  }

  get roundTrip(): number {
    return this.last?.millis ?? 0
  }

  get mayGrow(): boolean {
    return !this.isCongested && this.limit < this.bounds.max
  }

  /** Why the limit has just changed from this one. */
  reasonFor(from: number): "Headroom" | "Queueing" | "Timeouts" | "Probe" {
    if (this.limit > from) return "Headroom"
    return this.isStalled ? "Timeouts" : this.isProbing ? "Probe" : "Queueing"
  }

  reset(bounds: Bounds, limit: number): void {
    const { state } = this
    this.bounds = bounds
    if (state._tag === "Stalled") this.enter(afterAnswer(state, 0, limit, bounds))
    this.enter({ ...("before" in state ? state.before : this.state), limit })
  }

  /** In a stall the few permits may be held by calls that hang, so now and then one more finds out whether it is over. */
  takeTrial(time: number): boolean {
    const backoff = within((time - this.stalledAt) * tuning.trialBackoff, tuning.trialGap)
    if (time - this.latest.start < Math.max(backoff, this.healthy.millis)) return false
    this.latest = { ...this.latest, start: time }
    return true
  }

  /** `inFlight` includes the call. */
  begin(inFlight: number, name: string | undefined, time: number): TimedCall {
    if (this.sampler.isAbandoned) this.enter(this.state)
    const operation = this.operationOf(name)
    const call = { operation, weight: operation.weight, inFlight, start: time }
    this.latest = call
    if (!this.isStalled) this.sampler.begin(call, this.limit)
    return call
  }

  /** For a call that ended with neither a success nor a timeout. */
  withdraw(call: TimedCall, failed: boolean): void {
    this.sampler.withdraw(call, failed)
  }

  /** `wanted` tells that calls wait for the limit to grow. */
  end(call: TimedCall, timedOut: boolean, wanted: boolean, time: number, wallTime: number): void {
    const { bounds, healthy, last, state } = this
    const { operation } = call
    const millis = time - call.start + tuning.timerNoise
    // A call from before the last stall tells only of the time that led to it.
    if (call.start < this.stalledAt || (timedOut && state._tag === "Stalled")) return
    this.timeoutsInARow = timedOut ? this.timeoutsInARow + 1 : 0
    if (state._tag === "Stalled")
      return this.enter(afterAnswer(state, millis / call.weight, healthy.inFlight * bounds.tolerance, bounds))
    const byChance = (last?.timeoutShare ?? 0) ** this.timeoutsInARow
    if (this.timeoutsInARow >= tuning.timeoutRun && byChance < tuning.runByChance) return this.stall(time)

    const isKnown = operation.seen >= tuning.knownAfter
    const slowdown = isKnown && state._tag === "Clear" ? millis / operation.weight / state.baseline.latency : 0
    this.slowInARow = slowdown > bounds.tolerance ** 2 ? this.slowInARow + 1 : 0
    if (state._tag === "Clear" && this.slowInARow >= tuning.slowRun)
      return this.enter(suspect(state, this.latest.inFlight))

    if (this.sampler.has(call)) {
      if (this.sampler.end(call, millis, timedOut)) return this.endRound(state, time, wallTime)
    } else if (!isKnown && last !== undefined) {
      // An operation that is slower than a round would never be weighed otherwise.
      operation.weight += (millis / last.latency - operation.weight) / ++operation.seen
    }
    if (last !== undefined && wallTime >= this.probeAt) {
      this.scheduleProbe(wallTime)
      // The last round may have begun before the load was there.
      const first = { ...last, inFlight: Math.max(last.inFlight, this.latest.inFlight) }
      if (state._tag === "Congested" || (state._tag === "Clear" && state.inDoubt))
        return this.enter(probe(state, first, true))
    }
    if (wanted && !timedOut && slowdown < Math.sqrt(bounds.tolerance) && this.mayGrow && !("before" in state))
      this.state = { ...state, limit: state.limit + within(this.roundTrip / tuning.doublingFrom, tuning.growth) }
  }

  private operationOf(name: string | undefined): Operation {
    const known = this.operations.get(name)
    if (known !== undefined) return known
    if (name !== undefined && this.operations.size >= tuning.mostOperations) return this.operationOf(undefined)
    const operation = { weight: Math.max(1, ...[...this.operations.values()].map(({ weight }) => weight)), seen: 0 }
    this.operations.set(name, operation)
    return operation
  }

  private endRound(state: Measuring, time: number, wallTime: number): void {
    const round = this.sampler.finish(this.last, time)
    if (round.timedOut) return this.stall(time)
    this.last = round
    this.throughput = Math.max(round.inFlight / round.millis, tuning.inherited * this.throughput)
    if (round.latency < (state.baseline ?? round).latency * this.bounds.tolerance)
      this.healthy = { ...round, endedAt: time }
    if (this.probeAt === Infinity) this.scheduleProbe(wallTime)
    this.enter(afterRound(state, round, this.bounds))
  }

  /** One client's cut cannot drain a queue that twenty fill. On the wall clock they meet without knowing of each other. */
  private scheduleProbe(wallTime: number): void {
    const least = Math.max(tuning.probePeriod, tuning.periodRoundTrips * this.healthy.millis)
    const period = 2 ** Math.ceil(Math.log2(least))
    this.probeAt = (Math.floor(wallTime / period) + 1) * period
  }

  private stall(time: number): void {
    // With no healthy round since the last stall, what that one went back to was too much.
    if (this.healthy.endedAt < this.stalledAt) this.healthy = { ...this.healthy, inFlight: this.healthy.inFlight / 2 }
    this.stalledAt = time
    // A probe that fell due during the stall would cut what has only just come back.
    this.probeAt = Infinity
    this.enter(stall(this.state, this.bounds))
  }

  /** Starts a new round. */
  private enter(state: State): void {
    this.state = { ...state, limit: within(state.limit, { least: this.bounds.min, most: this.bounds.max }) }
    this.sampler = new RoundSampler(Math.ceil(roundSize(this.state, this.last)))
  }
}
