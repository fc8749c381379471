/** A concurrency limit that follows the latency: gathers calls into rounds, and acts between two where a round is too slow. */
import { Cohort, enoughSeen, errorOf, type Operation, type Round, type TimedCall } from "./latencyRound.ts"
import { decisiveLevel, probe } from "./limitProbe.ts"
import { decide } from "./limitSteering.ts"
import type { Bounds, Reason, State } from "./steeringState.ts"

export type { Bounds, TimedCall }

const smallestRound = 20

/** Enough calls for a level within about 6%, unless the limit is so low that they would take long. */
const roundSize = (limit: number, spread: number, roundTrips: number): number =>
  Math.ceil(Math.max(smallestRound, limit / 2, Math.min((spread / 0.05) ** 2, roundTrips * limit, 400)))

const hurriedSize = (limit: number): number => Math.min(smallestRound, 4 + 4 * limit)

/** A probe costs goodput, so it is short, and shorter still while the dependency may be healthy. */
const roundTripsIn = ({ congested, probe, watch }: State): number =>
  watch !== undefined ? 5 : probe === undefined ? 12 : congested ? 5 : 2

/** A limit that grows by this factor, or a latency of this many times the base, is far from the mark. */
const steepClimb = 1.2
const farOff = 5

/** In rounds without congestion. */
const longCalm = 3

/** Further operations share one weight with the calls that name none. */
const mostOperations = 32

/** A run of timeouts is a stall once chance, at their usual share, would bring it about less than once in a million. */
const longestRunOfTimeouts = (share: number): number => Math.min(100, Math.max(10, 14 / Math.abs(Math.log(share))))

const longestBetweenTrials = 5000

/** The recent latency follows about this many calls. */
const recentCalls = 30

/**
 * One client's cut cannot drain a queue that twenty fill. So regular probes fall on multiples of a power of two of the
 * wall clock, where clients that know nothing of each other meet.
 */
const probePeriod = (millis: number): number => 2 ** Math.ceil(Math.log2(Math.max(32_768, 20 * millis)))

export class AdaptiveLimit {
  /** The most of the last rounds, since a probe holds it down. In calls a millisecond. */
  throughput = 0
  private bounds: Bounds
  private state: State
  private spread = 0
  /** That of the round that last set the base. */
  private baseSkew = Infinity
  // The very first calls meet the shortest queue, so the first round is as small as can be.
  private cohort = new Cohort(smallestRound)
  private last: Round | undefined = undefined
  /** The last level as it was measured, which the weights go by. */
  private lastScale = 0
  private readonly operations = new Map<string | undefined, Operation>()
  private recent = { millis: 0, weight: 0 }
  private timeoutsInARow = 0
  /** Of the last round within tolerance. */
  private healthy: { readonly inFlight: number; readonly millis: number } | undefined = undefined
  /** Set during a stall: when the last call began. */
  private stalledAt: number | undefined = undefined
  private stalledSince = -Infinity
  private slowAnswers = 0
  /** Rounds in a row without congestion. */
  private calmRounds = 0
  private probeAt = Infinity

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.state = {
      limit: bounds.initial,
      base: undefined,
      baseError: 0,
      probe: undefined,
      watch: undefined,
      baseInDoubt: true,
      roundsOverTolerance: 0,
      congested: false,
      unconfirmed: true,
      healthyInFlight: 0,
      roundsAtEase: 0,
      ceiling: undefined
    }
  }

  get limit(): number {
    return Math.round(this.state.limit)
  }

  get isCongested(): boolean {
    return this.state.congested
  }

  get roundTrip(): number {
    return this.last?.meanMillis ?? 0
  }

  get isStalled(): boolean {
    return this.stalledAt !== undefined
  }

  /** Whether nothing has shown yet that the dependency cannot take more. */
  get mayGrow(): boolean {
    return !this.state.congested && this.limit < this.bounds.max
  }

  reset(bounds: Bounds, limit: number): void {
    this.bounds = bounds
    this.stalledAt = undefined
    this.apply({ limit, probe: undefined })
  }

  /** In a stall the few permits may be held by calls that hang, so now and then one more finds out whether it is over. */
  takeTrial(time: number): boolean {
    // The trials of several clients can be enough to keep a dependency down, so they get rarer.
    const backoff = Math.min(longestBetweenTrials, (time - this.stalledSince) / 15)
    if (time - this.stalledAt! < Math.max(250, this.healthy?.millis ?? 1000, backoff)) return false
    this.stalledAt = time
    return true
  }

  /** `inFlight` includes the call. */
  begin(inFlight: number, name: string | undefined, time: number): TimedCall {
    if (this.stalledAt !== undefined) this.stalledAt = time
    if (this.cohort.abandoned) this.apply({})
    const operation = this.operationOf(name)
    const sample = { operation, weight: operation.weight, inFlight, start: time }
    if (this.stalledAt === undefined) this.cohort.enrol(sample, this.limit)
    return sample
  }

  /** For a call that ended with neither a success nor a timeout. */
  withdraw(sample: TimedCall, failed: boolean): void {
    this.cohort.withdraw(sample, failed)
  }

  /** Says why the limit is what it now is, if the call may have changed it. `wanted` tells that calls wait for it to grow. */
  end(sample: TimedCall, timedOut: boolean, wanted: boolean, time: number, wallTime: number): Reason | undefined {
    // Differences well below a millisecond are the scheduler's noise, not a queue.
    const latency = time - sample.start + 0.5
    // A call from before the last stall tells only of the time that led to it.
    if (sample.start < this.stalledSince) return undefined
    this.timeoutsInARow = timedOut ? this.timeoutsInARow + 1 : 0
    if (this.stalledAt !== undefined) return timedOut ? undefined : this.recover(latency, sample.operation)
    if (timedOut && this.timeoutsInARow >= longestRunOfTimeouts(this.last?.timeoutShare ?? 0)) return this.stall(time)
    const { operation } = sample
    if (this.cohort.awaits(sample)) {
      this.cohort.closeBeyond(decisiveLevel(this.state, this.bounds))
      if (this.cohort.add(sample, latency, timedOut)) return this.conclude(time, wallTime)
    } else if (operation.seen < enoughSeen && this.last !== undefined) {
      // An operation that is slower than a round would never be weighed otherwise.
      operation.weight += (latency / Math.exp(this.lastScale) - operation.weight) / ++operation.seen
    }
    if (wallTime >= this.probeAt) return this.probeOnTime(wallTime)
    return this.follow(latency, operation) && wanted && !timedOut ? this.grow() : undefined
  }

  private operationOf(name: string | undefined): Operation {
    const known = this.operations.get(name)
    if (known !== undefined) return known
    if (name !== undefined && this.operations.size >= mostOperations) return this.operationOf(undefined)
    const operation = { weight: Math.max(1, ...[...this.operations.values()].map(({ weight }) => weight)), seen: 0 }
    this.operations.set(name, operation)
    return operation
  }

  /** Whether the latest calls show no queue. */
  private follow(latency: number, { seen, weight }: Operation): boolean {
    const { recent, state } = this
    if (seen >= enoughSeen) {
      recent.millis += (latency - recent.millis) / recentCalls
      recent.weight += (weight - recent.weight) / recentCalls
    }
    return recent.millis <= recent.weight * Math.exp(state.base ?? 0) * Math.sqrt(this.bounds.tolerance)
  }

  /** By half in each round trip. Slow calls have fewer of those while they wait, and for them it doubles. */
  private grow(): Reason | undefined {
    if (!this.mayGrow || this.state.probe !== undefined) return undefined
    this.state = { ...this.state, limit: this.state.limit + Math.min(1, Math.max(0.5, this.roundTrip / 800)) }
    return "Headroom"
  }

  private conclude(time: number, wallTime: number): Reason {
    const isCalm = !this.state.congested && this.state.probe === undefined
    const seen = this.cohort.conclude(this.lastScale, isCalm ? this.state.base : undefined, time)
    this.lastScale = seen.level
    // A queue slows the quick calls too. So a mean that has risen only by a few slow calls, which one round waits for and
    // the next does not, shows none.
    const rise = seen.level - (this.state.base ?? seen.level)
    const level = seen.level - Math.max(0, Math.min(rise, seen.skew - this.baseSkew))
    // A round that has met none of the slow calls is low, and too sure of it.
    const error = rise < 0 ? errorOf(Math.max(seen.spread, this.spread), seen.calls) : seen.error
    const round = { ...seen, level, error }
    // A timeout cuts the latency off, so it would not show a fall.
    if (round.timeoutShare > 0.5 && round.allSlow) return this.stall(time)
    // A queue hides how much the dependency's own latency varies, and that is what a probe will meet.
    this.spread = Math.max(round.spread, 0.95 * this.spread)
    const { base } = this.state
    const [change, reason] = decide(this.state, round, this.bounds)
    this.last = round
    this.throughput = Math.max(round.meanInFlight / round.meanMillis, 0.9 * this.throughput)
    if (change.base !== undefined && change.base !== base) this.baseSkew = seen.skew
    this.calmRounds = this.state.congested ? 0 : this.calmRounds + 1
    if (round.level - (base ?? round.level) < Math.log(this.bounds.tolerance))
      this.healthy = { inFlight: round.meanInFlight, millis: round.meanMillis }
    if (this.probeAt === Infinity) this.planProbe(wallTime)
    // Far from the mark, speed matters more than precision.
    const climbing =
      this.state.congested &&
      this.state.baseInDoubt &&
      change.limit! > steepClimb * this.state.limit &&
      this.state.probe === undefined
    this.apply(change, base === undefined || climbing || round.level - base > Math.log(farOff))
    return reason
  }

  private planProbe(wallTime: number): void {
    const period = probePeriod(this.healthy?.millis ?? 0)
    this.probeAt = (Math.floor(wallTime / period) + 1) * period
  }

  private probeOnTime(wallTime: number): Reason | undefined {
    this.planProbe(wallTime)
    // Where calls are few, a probe would take up much of the time until the next.
    const { meanInFlight, meanMillis } = this.last!
    const isBrief = (smallestRound * meanMillis) / (meanInFlight / 2) < probePeriod(meanMillis) / 4
    const decision = isBrief && this.state.probe === undefined ? probe(this.state, this.last!) : undefined
    if (decision !== undefined) this.apply(decision[0])
    return decision?.[1]
  }

  /** The dependency goes on with calls that have timed out, so it gets next to nothing until it has caught up. */
  private stall(time: number): Reason {
    this.stalledAt = this.stalledSince = time
    this.apply({ limit: this.bounds.min, probe: undefined, baseInDoubt: true, congested: true }, true)
    return "Timeouts"
  }

  /** A quick answer brings back the last healthy concurrency. After a round of slow ones, the rounds find their way up. */
  private recover(latency: number, { weight }: Operation): Reason {
    const { bounds, healthy, state } = this
    const slowdown = latency / weight / Math.exp(state.base ?? 0)
    const quick = healthy !== undefined && slowdown < 2 * bounds.tolerance
    if (healthy !== undefined && !quick && ++this.slowAnswers < smallestRound) return "Timeouts"
    this.stalledAt = undefined
    this.slowAnswers = 0
    // A probe that fell due during the stall would cut what has only just come back.
    this.probeAt = Infinity
    // After a long calm, a stall was more likely an outage than an overload.
    const congested = this.calmRounds < longCalm
    this.apply(quick ? { limit: healthy.inFlight * bounds.tolerance, congested } : {}, true)
    this.calmRounds = 0
    // Should it stall again before a good round, that was too much.
    this.healthy = healthy && { ...healthy, inFlight: healthy.inFlight / 2 }
    return "Headroom"
  }

  private apply(change: Partial<State>, hurry: boolean = false): void {
    const state = { ...this.state, watch: undefined, ...change }
    this.state = { ...state, limit: Math.min(this.bounds.max, Math.max(this.bounds.min, state.limit)) }
    this.cohort = new Cohort(hurry ? hurriedSize(this.limit) : roundSize(this.limit, this.spread, roundTripsIn(state)))
  }
}
