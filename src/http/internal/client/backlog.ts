/**
 * Where most of a large batch waits. A call inside the pipeline holds a second fiber, timers and a place in several queues,
 * and keeps asking an open circuit. So only enough are let in to keep `concurrency` busy.
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { type Queued, WaitQueue } from "../../../algorithms/waitQueue.ts"
import { type AnyEffect, priorities } from "../../../kernel/call/ambient.ts"
import { type Call, outsideCall, whenDone } from "../../../kernel/call/call.ts"
import { type Readings, watched } from "../../../kernel/call/observer.ts"
import { rejection, report } from "../../../kernel/call/report.ts"
import { TimeoutRejected } from "../../../kernel/errors/errors.ts"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { waitingForOthers } from "../../../kernel/runtime/workerd.ts"
import { WakeUps } from "../../../kernel/semaphore/wakeUps.ts"
import { attemptOf } from "../attempt/attempt.ts"
import { type Target, Targets } from "../attempt/targets.ts"
import { newSeed, subjectOf } from "../pacing/subject.ts"

/** Calls that may well draw on one quota. Those of another must not wait behind them. */
interface Group {
  readonly id: string
  inside: number
  queue: WaitQueue<Place> | undefined
}

interface Place extends Queued<Place> {
  readonly group: Group
  readonly arrival: Arrival
  /** Until it is let in. */
  resume: ((effect: AnyEffect) => void) | undefined
}

/** What the backlog needs to know of a request. */
export interface Arrival extends Pick<Call, "clock" | "priority"> {
  readonly target: Target
  readonly key: string | undefined
  readonly time: number
  readonly stallsAfter: number
}

export class Backlog {
  readonly kind = "backlog"
  private readonly pipeline: string
  private readonly limit: number
  /** For the calls that come while few are inside, so that a small batch need not tell groups apart. */
  private readonly first: Group = { id: "", inside: 0, queue: undefined }
  private readonly groups = new Map<string, Group>()
  private readonly wakeUps = new WakeUps()
  private readonly seed = newSeed()
  private servedAt = -Infinity

  constructor(pipeline: string, limit: number) {
    this.pipeline = pipeline
    this.limit = limit
  }

  pass(arrival: Arrival, start: () => AnyEffect): AnyEffect {
    let place: Place | undefined
    const admitted = Effect.callback<unknown, unknown>((resume) => void (place = this.enter(arrival, resume)))
    return whenDone(Effect.flatMap(admitted, start), (exit) => place && this.leave(place, exit))
  }

  readings(): Readings {
    return { queued: [...this.groups.values()].reduce((sum, { queue }) => sum + (queue?.length ?? 0), 0) }
  }

  private enter(arrival: Arrival, resume: (effect: AnyEffect) => void): Place {
    const { priority } = arrival
    const group = this.groups.size === 0 && this.first.inside < this.limit ? this.first : this.groupOf(arrival)
    const isFull = group.inside >= this.limit
    const place: Place = {
      group,
      arrival,
      resume: isFull ? waitingForOthers(resume, noPoll) : undefined,
      cost: 1,
      rank: priorities.indexOf(priority),
      previous: undefined,
      next: undefined
    }
    if (isFull) (group.queue ??= new WaitQueue()).add(place)
    else {
      group.inside++
      resume(group === this.first ? Effect.void : this.shown)
    }
    return place
  }

  private leave(place: Place, exit: Exit.Exit<unknown, unknown>): undefined {
    if (place.resume === undefined) return this.handOn(place, exit)
    place.group.queue!.remove(place)
    place.resume(Effect.void)
  }

  /** Gives the place of a call that has ended to the next in its group. */
  private handOn({ arrival, group }: Place, exit: Exit.Exit<unknown, unknown>): undefined {
    const { clock } = arrival
    const time = now(clock)
    if (this.groups.size > 0) {
      const { reply, transient } = attemptOf(outcomeOf(exit), { wallTime: clock.currentTimeMillisUnsafe() })
      if (reply !== undefined && !transient) this.servedAt = time
    }
    const next = group.queue?.next("oldestFirst")
    if (next === undefined) {
      if (--group.inside === 0) this.groups.delete(group.id)
      return
    }
    const resume = next.resume!
    const { stallsAfter, time: arrivedAt } = next.arrival
    const hasStalled = time - Math.max(arrivedAt, this.servedAt) >= stallsAfter
    group.queue!.remove(next)
    next.resume = undefined
    this.wakeUps.add(() => resume(hasStalled ? this.timedOut(stallsAfter) : Effect.void))
    // Callers are often interrupted together, and then the next must not start in between.
    if (Exit.hasInterrupts(exit)) this.wakeUps.soon()
    else this.wakeUps.now()
  }

  private groupOf({ key, target }: Arrival): Group {
    // The call's own target would keep the parsed URL for as long as it waits.
    const { credential, parent, section } = subjectOf(new Targets().of(target.request)!, this.seed)
    const id = key ?? `${target.origin} ${credential} ${section} ${parent}`
    const group = this.groups.get(id) ?? { id, inside: 0, queue: undefined }
    this.groups.set(id, group)
    return group
  }

  /** Has telemetry and the status page read its length. */
  private get shown(): AnyEffect {
    return outsideCall((call) => Effect.sync(() => watched(call, { pipeline: this.pipeline, strategy: "batch" }, this)))
  }

  /** The job has not got on for as long as the total timeout, which has ended the calls before this one. */
  private timedOut(millis: number): AnyEffect {
    const [source, timeout] = [{ pipeline: this.pipeline, strategy: "totalTimeout" }, Duration.millis(millis)]
    const failure = Effect.fail(rejection(TimeoutRejected, { source, timeout }))
    return outsideCall((call) =>
      report(call, source, undefined, () => ({ _tag: "Timeout", timeout }) as const, failure)
    )
  }
}

const noPoll = (): void => {}
