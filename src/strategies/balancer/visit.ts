/** One call's stay at one target, and what the pool learns from it. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Pool } from "../../algorithms/balancing/pool.ts"
import { tuning } from "../../algorithms/balancing/tuning.ts"
import { type AnyEffect, type Choice, expiryOf } from "../../kernel/call/ambient.ts"
import { type Call, derive, type Step, whenDone } from "../../kernel/call/call.ts"
import { Progress } from "../../kernel/call/progress.ts"
import { tell } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { outcomeOf } from "../../kernel/outcome/outcome.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { hidingReadings } from "../../kernel/pipeline/readings.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Reading, silent } from "./reading.ts"
import type { TargetCore } from "./target.ts"

type AnyExit = Exit.Exit<unknown, unknown>

const atOnce = (send: () => AnyEffect): AnyEffect => send()

const failed: Reading = { ...silent, verdict: "failure" }

/** A balancer, as it stands in one pipeline. */
export interface Site {
  readonly pool: Pool<TargetCore>
  readonly source: Source
  readonly next: Step
  read(call: Call, exit: AnyExit): Reading
  discard(call: Call, exit: AnyExit): Effect.Effect<void>
}

export class Visit implements Choice {
  readonly balancer: object
  readonly name: string
  readonly value: unknown
  readonly target: TargetCore
  outer: Choice | undefined
  isOver = false
  /** Of the answer, which for a stream is its first item. */
  reading: Reading = silent
  private readonly site: Site
  private readonly call: Call
  /** NaN until it is sent. An interruption can come first. */
  private start = NaN
  private load = 1
  private wasPaused = false

  constructor(site: Site, target: TargetCore, outer: Call, elsewhereIn: number) {
    this.site = site
    this.balancer = site.pool
    this.target = target
    this.name = target.name
    this.value = target.value
    for (this.outer = outer.choice; this.outer?.isOver;) this.outer = this.outer.outer
    const progress = new Progress(outer.progress, outer.progress?.depart ?? atOnce)
    this.call = Object.assign(derive(outer), { choice: this, elsewhereIn, progress })
  }

  run(): AnyEffect {
    let answer: AnyExit | undefined
    const answered = whenDone(
      Effect.suspend(() => this.send()),
      (exit) => this.answer((answer = exit))
    )
    return whenOver(this.call, answered, (exit) => {
      if (Number.isNaN(this.start)) return
      this.isOver = true
      const {
        call,
        reading: { rest },
        site,
        target
      } = this
      if (rest !== undefined)
        return void rest.ended.then((isCut) => {
          target.release()
          if (isCut) this.breakOff(failed)
        })
      target.release()
      if (answer?._tag === "Success" && exit._tag === "Failure") this.breakOff(site.read(call, exit), exit)
    })
  }

  private breakOff(reading: Reading, exit?: AnyExit): void {
    const time = now(this.call.clock)
    this.target.hasServed = false
    this.count(reading, exit, time, time)
  }

  private send(): AnyEffect {
    const { call, site, target } = this
    this.start = now(call.clock)
    this.wasPaused = target.pausedUntil > this.start
    this.load = site.pool.send(target, this.start)
    if (target.own === undefined) return site.next(call)
    const [hidden, next] = hidingReadings(call, site.next, site.source)
    return target.link(next, site.source.pipeline)(hidden)
  }

  private answer(exit: AnyExit): undefined {
    const { call, start, target } = this
    if (Number.isNaN(start)) return
    const time = now(call.clock)
    const millis = time - start
    try {
      if (exit._tag === "Success" || !Cause.hasInterruptsOnly(exit.cause)) this.reading = this.site.read(call, exit)
      else if (target.latency.isOverdue(millis) && (millis >= tuning.hang || expiryOf(call) !== undefined))
        this.reading = failed
    } finally {
      const { rest } = this.reading
      if (rest === undefined) this.measure()
      else void rest.begun.then(() => this.measure())
    }
    if (this.wasPaused && this.reading.isServed) this.site.pool.endPauses()
    this.count(this.reading, exit, start, time)
  }

  private measure(): void {
    const {
      reading: { isServed },
      start,
      target
    } = this
    const time = now(this.call.clock)
    target.latency.receive()
    if (start < target.standing.since && !isServed) return
    target.latency.measure(time - start, this.load, isServed, time)
    target.hasServed = isServed
  }

  private count({ pauses, verdict, wait }: Reading, exit: AnyExit | undefined, start: number, time: number): void {
    const { call, name, site, target } = this
    const { pausedUntil, standing } = target
    const tellRest = (reason: "Outlier" | "RetryAfter", until: number): void => {
      target.noteRest(exit && outcomeOf(exit), standing._tag === "Serving", call.clock.currentTimeMillisUnsafe())
      tell(call, site.source, { _tag: "TargetRested", target: name, reason, duration: Duration.millis(until - time) })
    }
    if (verdict === "success") site.pool.succeed(target, start, time)
    if (verdict === "failure") site.pool.fail(target, start, time)
    if (pauses && wait > 0) site.pool.pause(target, wait, time)
    if (pausedUntil <= time && target.pausedUntil > time) tellRest("RetryAfter", target.pausedUntil)
    if (target.standing.since > Math.max(time, standing.since)) tellRest("Outlier", target.standing.since)
    if (standing._tag === "Rested" && target.standing._tag === "Warming")
      tell(call, site.source, { _tag: "TargetRecovered", target: name })
  }
}

/** What the balancer with this pool has chosen for a call that is still under way. */
export const visitIn = (choice: Choice | undefined, pool: object): Visit | undefined => {
  while (choice !== undefined && (choice.balancer !== pool || choice.isOver)) choice = choice.outer
  // Only a `Visit` has a pool for its balancer.
  return choice as Visit | undefined
}
