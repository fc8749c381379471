/** Paces the calls of one key: finds each its lane, and tells that lane's estimator how it ended. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Mutable } from "effect/Types"
import { instant } from "../../../algorithms/instant.ts"
import { ServerClock } from "../../../algorithms/quota/serverClock.ts"
import { type Figure, type Flight, loadOf, noLoad } from "../../../algorithms/quota/traffic.ts"
import { type AnyEffect, deadlineOf } from "../../../kernel/call/ambient.ts"
import { type Call, derive, type Step } from "../../../kernel/call/call.ts"
import type { Readings } from "../../../kernel/call/observer.ts"
import { rejection, report } from "../../../kernel/call/report.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { RateLimiterRejected, type Source } from "../../../kernel/errors/errors.ts"
import { isLocalRejection } from "../../../kernel/errors/wire.ts"
import { failureOf, outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { Claim } from "../../../kernel/semaphore/permits.ts"
import { rateLimited } from "../../../kernel/semaphore/refusals.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import type { SharedPause } from "../../../kernel/strategy/store.ts"
import { type Attempt, attemptOf } from "../attempt/attempt.ts"
import { Outgoing, outgoingOf, withOutgoing } from "../attempt/outgoing.ts"
import type { Limits } from "../headers/quotaHeaders.ts"
import { Dates, type Heard, heardIn, isRefusal, silence } from "./endings.ts"
import { Lane, paced, type PacedCall } from "./lane.ts"
import { Lanes } from "./lanes.ts"
import type { PacingSettings } from "./options.ts"
import { anyone, newSeed, type Subject, subjectOf } from "./subject.ts"

/** A call that is held back on a guess goes anyway once this share of its time is over. */
const heldShare = 2 / 3

/** Two limits that end within this time of each other are taken for one. */
const sameEnd = 2500

const recordOf = (call: Call, exit: Exit.Exit<unknown, unknown>): Attempt =>
  outgoingOf(call)?.exchange.recordOf(outcomeOf(exit)) ??
  attemptOf(outcomeOf(exit), { wallTime: call.clock.currentTimeMillisUnsafe() })

export class Pacer implements Core {
  readonly kind = "pacing"
  readonly name: string
  readonly options: PacingSettings
  /** Absent until a second call, unless the first has heard of a limit. A crawler calls most origins once. */
  private known: Known | undefined = undefined
  private calls = 0
  private readonly shared: SharedPause | undefined

  constructor(name: string, options: PacingSettings, shared: SharedPause | undefined) {
    this.name = name
    this.options = options
    this.shared = shared
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const attempt = (call: PacedCall, outer: Call): AnyEffect =>
      Effect.catchCause(this.pass(call, outer, source, next), (cause) => {
        if (!call.isSentBack || !isLocalRejection(failureOf(cause)?.error)) return Effect.failCause(cause)
        call.isSentBack = false
        return attempt(call, outer)
      })
    return (outer) => {
      if (outer.cost >= 0 && outer.cost < Infinity) return attempt(this.pacedCall(outer), outer)
      const reason = outer.cost > 0 ? "CostTooHigh" : "InvalidCost"
      return rateLimited(outer, source, this.options.onRejected, reason, undefined)
    }
  }

  present(): Any {
    return toStrategy<Any>(this)
  }

  limits(time: number): Limits {
    this.hearShared(time)
    const estimators = this.lanes.all().map(({ estimator }) => estimator)
    const paused = Math.max(...estimators.map(({ pausedUntil }) => pausedUntil)) - time
    return { retryAfter: paused < instant ? undefined : paused, quotas: estimators.flatMap((one) => one.figures(time)) }
  }

  readings(time: number): Readings {
    const lanes = this.known?.lanes.all() ?? []
    const lowest = lanes.flatMap(({ estimator }) => estimator.lowest(time) ?? [])
    const queued = lanes.reduce((sum, { semaphore }) => sum + semaphore.queued, 0)
    return { quotaRemaining: lowest.length === 0 ? undefined : Math.min(...lowest), queued }
  }

  atRest(time: number): boolean {
    return this.known?.lanes.all().every((lane) => lane.atRest(time)) ?? true
  }

  /** Its lanes hold the same options, so those are changed in place. */
  retune(fresh: Pacer): Core {
    if ((this.shared === undefined) !== (fresh.shared === undefined)) return fresh
    Object.assign(this.options, fresh.options)
    return this
  }

  private get lanes(): Lanes {
    return this.knowledge.lanes
  }

  private get knowledge(): Known {
    return (this.known ??= {
      lanes: new Lanes(this.options),
      clock: new ServerClock(),
      dates: new Dates(),
      seed: newSeed()
    })
  }

  private pacedCall(outer: Call): PacedCall {
    this.calls++
    const outgoing = outgoingOf(outer)
    const request = outgoing?.key === undefined ? outgoing : undefined
    const arrivedAt = now(outer.clock)
    const heldFor = heldShare * Math.min(this.options.maxWait, deadlineOf(outer) - arrivedAt)
    let known: Subject | undefined
    let regular: boolean | undefined
    const subject = (): Subject =>
      (known ??= request === undefined ? anyone : subjectOf(request.target, this.knowledge.seed))
    const isRegular = (): boolean => (regular ??= this.lanes.hasSeen(subject().credential, request?.exchange ?? outer))
    const call: Mutable<PacedCall> = paced(derive(outer))
    call.cost = 1
    call.load = loadOf(outer.cost)
    call.arrivedAt = arrivedAt
    call.heldUntil = arrivedAt + heldFor
    call.subject = subject
    call.isRegular = isRegular
    call.isSentBack = false
    return call
  }

  /** One stay in one lane. */
  private pass(call: PacedCall, outer: Call, source: Source, next: Step): AnyEffect {
    let lane: Lane | undefined
    let trialOf: Lane | undefined
    let low: ReadonlyArray<Figure> = []
    const claim: Claim<Flight> = new Claim(call, source, () => next(this.permitted(outer, lane!, claim)))
    const entered = Effect.suspend(() => {
      const time = now(call.clock)
      this.hearShared(time, call)
      lane = this.lanes.laneFor(call)
      if (this.shouldTry(lane, call, time)) {
        ;[trialOf, lane] = [lane, this.lanes.split(call, 1)]
        trialOf.scope.begin(time)
      }
      return lane.semaphore.enter(claim)
    })
    const settled = Effect.onExitPrimitive(entered, (exit) => {
      if (lane === undefined || (claim.grant === undefined && trialOf === undefined)) return undefined
      let heard = silence(claim.grant === undefined ? "unsent" : "unsure")
      let attempt: Attempt | undefined
      // The response is the user's object. If reading it throws, the request has still ended.
      try {
        if (claim.grant !== undefined) heard = this.read(call, claim.grant, (attempt = recordOf(outer, exit)))
      } finally {
        low = this.settle({ call, lane, trialOf, flight: claim.grant }, heard, attempt, Exit.hasInterrupts(exit))
      }
      const shared = this.share(lane, call, heard, claim.grant?.isProbe === true)
      if (this.calls === 1 && heard.verdict === "served" && this.lanes.isUndivided) this.known = undefined
      return shared
    })
    if (this.options.onQuotaLow === undefined && outer.observer === undefined) return settled
    // Unlike the settling, the hook can be interrupted.
    const warned = (): Effect.Effect<void, unknown> | undefined =>
      low.length === 0 ? undefined : this.warn(outer, source, low)
    return Effect.onExitPrimitive(settled, warned, true)
  }

  private shouldTry(lane: Lane, call: PacedCall, time: number): boolean {
    if (this.lanes.isUndivided) return false
    const wait = lane.estimator.allowedAt(time, noLoad, call.load) - time
    if (wait < instant) return false
    const refused = wait > this.options.maxWait || time + wait >= deadlineOf(call)
    return lane.scope.shouldTry(call.subject(), wait, refused, time)
  }

  private permitted(outer: Call, { estimator }: Lane, claim: Claim<Flight>): Call {
    const { clock } = outer
    const outgoing = outgoingOf(outer)
    if (outgoing === undefined) return outer
    const { setbacks } = estimator
    const check = (): RateLimiterRejected | undefined => {
      const time = now(clock)
      const flight = claim.grant!
      if (time - flight.sentAt < 1 || flight.isProbe) return undefined
      this.hearShared(time)
      if (estimator.setbacks !== setbacks || estimator.pausedUntil > time || estimator.isOverdrawn(time)) {
        paced(claim.call).isSentBack = true
        return rejection(RateLimiterRejected, { source: claim.source, reason: "ServerQuota" })
      }
      estimator.settle(flight, silence("unsent"), time, 0)
      claim.answer = estimator.send(time, flight.load, true)
      return undefined
    }
    const permit = { check, limitsBy503: (): boolean => estimator.explains503(now(clock)) }
    return withOutgoing(outer, new Outgoing(outgoing.exchange, outgoing.target, outgoing.key, permit))
  }

  private read({ clock }: Call, { sentAt }: Flight, attempt: Attempt): Heard {
    const { clock: serverClock, dates } = this.knowledge
    return heardIn(attempt, {
      clock: serverClock,
      dates,
      sentAt,
      time: now(clock),
      wallTime: clock.currentTimeMillisUnsafe()
    })
  }

  private settle(stay: Stay, heard: Heard, attempt: Attempt | undefined, interrupted: boolean): ReadonlyArray<Figure> {
    const { call, lane, trialOf } = stay
    const time = now(call.clock)
    const refused = isRefusal(heard.verdict)
    const speaks = heard.figures.length > 0 || refused
    let { flight } = stay
    let about = lane
    let moved = false
    if (speaks && flight !== undefined) {
      moved = this.lanes.hear(call.subject(), heard.quotaName, refused)
      about = this.laneAbout(stay, flight, heard, time)
      moved ||= about !== lane && heard.quotaName === undefined
      if (about !== lane) {
        lane.estimator.settle(flight, silence("unsent"), time, 0)
        flight = about.estimator.send(flight.sentAt, flight.load, false)
      }
      const spent = heard.figures.some(({ remaining }) => remaining < 1)
      if (heard.retryAfter !== undefined && !spent && about.estimator.pausedUntil <= time) about.scope.restart()
      if (heard.verdict !== "served" || about.estimator.pausedUntil <= time)
        about.scope.add(call.subject(), heard.verdict === "served")
    } else if (heard.verdict === "served" && !this.lanes.isUndivided) {
      moved = this.lanes.spare(call.subject(), lane.estimator.figures(time).length > 0)
    }
    const low = flight === undefined ? [] : about.estimator.settle(flight, heard, time, about.semaphore.queued)
    if (trialOf !== undefined) this.endTrial(trialOf, about, call, heard, time)
    if (attempt !== undefined && speaks && heard.verdict !== "served") {
      // The estimator knows better than a reset when a bucket has enough again.
      attempt.wait = attempt.limits.retryAfter ?? about.estimator.namedWait(time)
      attempt.pacing = about.estimator.isLimiting(time) ? "limiting" : "noted"
    }
    if (about !== lane) this.review(about, time, false, interrupted)
    this.review(lane, time, moved, interrupted)
    if (trialOf !== undefined) this.review(trialOf, time, true, interrupted)
    return low
  }

  /** The lane that an answer is about, which the answer itself may show to be another than the call's. */
  private laneAbout({ call, lane }: Stay, flight: Flight, { figures, quotaName }: Heard, time: number): Lane {
    const right = this.lanes.laneFor(call)
    if (right !== lane || quotaName !== undefined) return right
    const foreign = lane.scope.differsFromLast(call.subject()) && lane.estimator.contradicts(figures, flight, time)
    return foreign ? this.lanes.split(call) : lane
  }

  private endTrial(from: Lane, own: Lane, call: PacedCall, { verdict }: Heard, time: number): void {
    const [theirs, ours] = [from, own].map(({ estimator }) => estimator.allowedAt(time, noLoad, call.load))
    const held =
      verdict === "unsent" ? undefined : verdict !== "served" && ours! > time && Math.abs(ours! - theirs!) < sameEnd
    from.scope.end(call.subject(), held)
    if (held !== false) this.lanes.merge(call.subject())
  }

  private review(lane: Lane, time: number, moved: boolean, interrupted: boolean): void {
    if (lane.semaphore.queue === undefined) return
    if (lane.isHeldLonger(time) || moved) {
      let trials = 0
      lane.reroute(
        (call) => this.lanes.laneFor(call) !== lane || (trials < 2 && this.shouldTry(lane, call, time) && ++trials > 0)
      )
      if (trials === 0) lane.dismissHopeless(time)
    }
    lane.semaphore.drain(interrupted)
  }

  /** Other processes cannot tell whom a pause is about, so they hear only of those that are likely to be about all. */
  private share(
    lane: Lane,
    call: PacedCall,
    { retryAfter = 0, verdict }: Heard,
    isProbe: boolean
  ): Effect.Effect<void> | undefined {
    if (this.shared === undefined || lane !== this.lanes.main) return undefined
    if (isProbe && verdict === "served") return this.shared.end()
    if (!lane.estimator.believes(now(call.clock), retryAfter)) return undefined
    if (verdict !== "refused" && call.subject() !== anyone) return undefined
    return this.shared.extend(Math.min(retryAfter, this.options.maxPause))
  }

  /** A call with a credential finds out for itself whether another process's pause is about it. */
  private hearShared(time: number, call?: PacedCall): void {
    if (this.shared === undefined) return
    const remaining = this.shared.remaining()
    const { estimator, scope } = this.lanes.main
    estimator.hearShared(time, remaining)
    if (call === undefined || remaining <= 0) return
    this.lanes.hear(call.subject(), undefined, false)
    if (call.subject().credential === "") scope.add(call.subject(), false)
  }

  private warn(call: Call, source: Source, low: ReadonlyArray<Figure>): Effect.Effect<void> {
    const warnOf = ({ limit, remaining, reset: millis }: Figure): Effect.Effect<void> => {
      const reset = millis === undefined ? undefined : Duration.millis(millis)
      const fields = { _tag: "QuotaLow", remaining, limit, reset } as const
      return report(call, source, this.options.onQuotaLow, () => fields, Effect.void)
    }
    return Effect.forEach(low, warnOf, { discard: true })
  }
}

interface Known {
  readonly lanes: Lanes
  readonly clock: ServerClock
  readonly dates: Dates
  /** For the hashes of credentials and paths. */
  readonly seed: number
}

interface Stay {
  readonly call: PacedCall
  readonly lane: Lane
  /** The lane that it was let out of, to find out whether that lane's limit holds for it too. */
  readonly trialOf: Lane | undefined
  readonly flight: Flight | undefined
}
