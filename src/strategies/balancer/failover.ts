/** One call through a balancer: from target to target, until one may have acted on it. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import type { Call } from "../../kernel/call/call.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import { IsolatedCircuit } from "../../kernel/errors/errors.ts"
import { outcomeOf } from "../../kernel/outcome/outcome.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Reading } from "./reading.ts"
import type { TargetCore } from "./target.ts"
import { type Site, Visit } from "./visit.ts"

type AnyExit = Exit.Exit<unknown, unknown>

interface Refused {
  readonly exit: AnyExit
  readonly visit: Visit
  /** Whether a strategy of the target's may have refused only because there was another target. */
  readonly wasHurried: boolean
}

const hopes = { local: 0, quota: 0, unreachable: 1, denied: 2 }

/** If all refuse, the caller gets the refusal that will pass soonest. */
const isBetter = (a: Reading, b: Reading): boolean => (hopes[a.refusal!] - hopes[b.refusal!] || a.wait - b.wait) <= 0

export class Failover {
  private readonly site: Site
  private readonly call: Call
  private readonly random: () => number
  /** By this call, and by the attempts before it. */
  private tried: Set<string>
  private refusers: Set<TargetCore> | undefined = undefined
  private best: Refused | undefined = undefined

  constructor(site: Site, call: Call) {
    const random = Fiber.getCurrent()!.getRef(Random.Random)
    this.site = site
    this.call = call
    this.random = () => random.nextDoubleUnsafe()
    this.tried = new Set(call.trail?.triedBefore(site.pool))
  }

  run(): AnyEffect {
    const target = this.choose()
    if (target === undefined) return Effect.fail(rejection(IsolatedCircuit, { source: this.site.source }))
    return Effect.onExitPrimitive(this.visit(target, this.elsewhereIn(target)), () => this.best && this.dropBest())
  }

  private readonly hasNotRefused = (target: TargetCore): boolean => this.refusers?.has(target) !== true

  private readonly isUntried = (target: TargetCore): boolean =>
    !this.tried.has(target.name) && this.hasNotRefused(target)

  private choose(): TargetCore | undefined {
    const {
      random,
      site: { pool }
    } = this
    const time = now(this.call.clock)
    const untried = pool.choose(this.isUntried, random, time)
    if (untried !== undefined) return untried
    // All that are free have been tried, so the round starts again, but not with the latest.
    this.tried = new Set([...this.tried].slice(-1))
    // Once the caller can be told how long to wait, a target that has asked for a wait is left alone.
    const hasAnswer = this.best !== undefined && hopes[this.best.visit.reading.refusal!] === 0
    return (
      pool.choose(this.isUntried, random, time) ??
      pool.choose(this.hasNotRefused, random, time) ??
      pool.lastResort((target) => this.hasNotRefused(target) && !(hasAnswer && target.pausedUntil > time), time)
    )
  }

  private elsewhereIn(target: TargetCore): number {
    const isOther = (other: TargetCore): boolean => other !== target && this.hasNotRefused(other)
    if (this.site.pool.hasFree(isOther, now(this.call.clock))) return 0
    const reading = this.best?.visit.reading
    return reading?.refusal === "local" && reading.wait > 0 ? reading.wait : Infinity
  }

  private visit(target: TargetCore, elsewhereIn: number, isLast: boolean = false): AnyEffect {
    const { call, site } = this
    this.tried.delete(target.name)
    call.trail?.noteTried(site.pool, this.tried.add(target.name))
    const visit = new Visit(site, target, call, elsewhereIn)
    return Effect.flatMap(Effect.exit(visit.run()), (exit) =>
      visit.reading.refusal === undefined || isLast
        ? this.end(exit, visit.reading)
        : this.moveOn({ exit, visit, wasHurried: elsewhereIn < Infinity && visit.reading.refusal === "local" })
    )
  }

  private moveOn(refused: Refused): AnyEffect {
    const { best, call, site } = this
    const { name, reading, target } = refused.visit
    ;(this.refusers ??= new Set()).add(target)
    const worse = best === undefined || isBetter(reading, best.visit.reading) ? best : refused
    if (worse !== refused) this.best = refused
    const discarded = worse === undefined ? Effect.void : Effect.uninterruptible(site.discard(call, worse.exit))
    return Effect.flatMap(discarded, () => {
      const next = this.choose()
      if (next === undefined) return this.giveUp()
      tell(call, site.source, { _tag: "Failover", from: name, to: next.name })
      return this.visit(next, this.elsewhereIn(next))
    })
  }

  /** No target serves at once. The one that is free soonest may now make the call wait, if its strategies would. */
  private giveUp(): AnyEffect {
    const { exit, visit, wasHurried } = this.best!
    this.best = undefined
    return wasHurried && !visit.target.isIsolated
      ? this.visit(visit.target, Infinity, true)
      : this.end(exit, visit.reading)
  }

  /** Tells a Retry around the balancer that a wait is one target's alone. */
  private end(exit: AnyExit, { wait }: Reading): AnyExit {
    const {
      call,
      site: { pool }
    } = this
    if (wait === 0 || call.trail === undefined) return exit
    const time = now(call.clock)
    const latest = [...this.tried].at(-1)
    const isOther = (target: TargetCore): boolean => target.name !== latest && this.hasNotRefused(target)
    call.trail.noteFree(outcomeOf(exit), pool.hasFree(isOther, time) ? 0 : pool.pauseLeft(time))
    return exit
  }

  private dropBest(): Effect.Effect<void> {
    return this.site.discard(this.call, this.best!.exit)
  }
}
