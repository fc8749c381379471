/** A set of targets: which one gets a call, and which ones are left alone. */
import { Yardstick } from "./latency.ts"
import type { Member } from "./member.ts"
import { afterCommonFault, afterFailure, afterStrain, afterSuccess } from "./standing.ts"
import { type Tier, tiersOf } from "./tier.ts"
import { tuning } from "./tuning.ts"

export class Pool<M extends Member> {
  readonly yardstick: Yardstick = new Yardstick()
  members: ReadonlyArray<M> = []
  private tiers: ReadonlyArray<Tier<M>> = []
  private free: ReadonlyArray<M> = []
  /** When `tiers` and `free` have to be made again. */
  private staleAt = -Infinity
  /** Whether a target may be rested or warming. */
  private hasOutliers = false
  private neededUntil = -Infinity

  replace(members: ReadonlyArray<M>): void {
    this.members = members
    this.staleAt = -Infinity
  }

  /** The best of those that are `allowed`, and are neither rested, paused nor isolated. */
  choose(allowed: (member: M) => boolean, random: () => number, time: number): M | undefined {
    this.refresh(time)
    const luck = random()
    const admits = (member: M): boolean => allowed(member) && member.admits(luck, time)
    const isProven = (member: M): boolean => allowed(member) && member.standing._tag !== "Rested"
    return (
      firstChoice(this.tiers, admits, allowed, random, time) ?? firstChoice(this.tiers, isProven, allowed, random, time)
    )
  }

  /** For when none is free. A rest is only our guess, so it counts for less than a wait that was asked for. */
  lastResort(allowed: (member: M) => boolean, time: number): M | undefined {
    let best: M | undefined
    for (const member of this.members) {
      if (member.isIsolated || !allowed(member)) continue
      const order =
        best &&
        (Math.max(time, member.pausedUntil) - Math.max(time, best.pausedUntil) ||
          member.inFlight - best.inFlight ||
          member.streak - best.streak)
      if (order === undefined || order < 0) best = member
    }
    return best
  }

  hasFree(allowed: (member: M) => boolean, time: number): boolean {
    this.refresh(time)
    return this.free.some((member) => allowed(member) && member.standing._tag !== "Rested")
  }

  /** The milliseconds until the first wait that was asked for is over. */
  pauseLeft(time: number): number {
    const paused = this.members.filter((member) => member.pausedUntil > time && !member.isIsolated)
    return paused.reduce((least, { pausedUntil }) => Math.min(least, pausedUntil - time), Infinity)
  }

  /** Returns the load that the call meets. */
  send(member: M, time: number): number {
    this.yardstick.rounds += 1 / this.members.length
    if (this.hasOutliers && member.latency.isStrained(time)) this.relieve(time)
    member.inFlight++
    return member.latency.send(time)
  }

  succeed(member: M, start: number, time: number): void {
    member.count(false)
    if (start >= member.standing.since) member.standing = afterSuccess(member.standing, time)
  }

  fail(member: M, start: number, time: number): void {
    member.count(true)
    const others = this.members.filter(
      (other) => other !== member && other.freeAt <= time && other.standing._tag !== "Rested"
    )
    const isFailing = ({ streak }: Member): boolean => streak >= tuning.commonStreak
    if (others.every(isFailing)) {
      if (isFailing(member)) this.endRests(time)
      return
    }
    if (start < member.standing.since) return
    if (time < this.neededUntil && member.standing._tag !== "Rested" && member.streak < tuning.needed.streak) return
    member.standing = afterFailure(member.standing, bestFailureRate(others, member.tier), time)
    if (member.standing._tag !== "Rested") return
    member.latency.forget()
    this.hasOutliers = true
    this.staleAt = -Infinity
  }

  pause(member: M, millis: number, time: number): void {
    member.pausedUntil = Math.max(member.pausedUntil, time + Math.min(millis, tuning.longestPause))
    this.staleAt = -Infinity
  }

  /** A target has served a call within its wait. So the waits were about one caller or one request, which met each target in turn. */
  endPauses(): void {
    for (const member of this.members) member.pausedUntil = -Infinity
    this.staleAt = -Infinity
  }

  isolate(member: M, isIsolated: boolean): void {
    member.isIsolated = isIsolated
    this.staleAt = -Infinity
  }

  private relieve(time: number): void {
    this.hasOutliers = false
    for (const member of this.members) {
      const { standing } = member
      this.hasOutliers ||= standing._tag === "Rested"
      member.standing = afterStrain(standing, time)
      if (member.standing === standing) continue
      this.neededUntil = time + tuning.needed.millis
      this.staleAt = -Infinity
    }
  }

  private endRests(time: number): void {
    for (const member of this.members) {
      if (member.standing._tag === "Rested") this.staleAt = -Infinity
      member.standing = afterCommonFault(member.standing, time)
      member.latency.forget()
    }
  }

  private refresh(time: number): void {
    if (time < this.staleAt) return
    this.free = this.members.filter(({ freeAt }) => freeAt <= time)
    this.tiers = tiersOf(this.free)
    this.staleAt = this.members.reduce(
      (first, { freeAt }) => (freeAt > time ? Math.min(first, freeAt) : first),
      Infinity
    )
  }
}

/** A target with few calls is presumed to be like the rest of `tier` if it is in that, and else to be sound. */
const bestFailureRate = (others: ReadonlyArray<Member>, tier: number): number => {
  const peers = others.filter((other) => other.tier === tier)
  const failures = peers.reduce((sum, peer) => sum + peer.failures, 1)
  const ofPeers = failures / peers.reduce<number>((sum, peer) => sum + peer.samples, tuning.priorCalls)
  // The more there are, the better the best of them looks by chance.
  const errors = Math.max(1, Math.log(others.length))
  const boundOf = (other: Member): number =>
    other.failureRateAtMost(other.tier === tier ? ofPeers : 1 / tuning.priorCalls, errors)
  return others.reduce((least, other) => Math.min(least, boundOf(other)), 1)
}

const firstChoice = <M extends Member>(
  tiers: ReadonlyArray<Tier<M>>,
  ...choice: Parameters<Tier<M>["choose"]>
): M | undefined => {
  for (const tier of tiers) {
    const chosen = tier.choose(...choice)
    if (chosen !== undefined) return chosen
  }
  return undefined
}
