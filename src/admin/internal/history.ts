/** The last minutes of a process, in constant memory and with no timer. */
import type * as Exit from "effect/Exit"
import type { Event } from "../../kernel/call/events.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { valueOrCause } from "../../kernel/outcome/outcome.ts"
import { factsOf } from "../../telemetry/internal/facts.ts"
import { causeOf } from "./causes.ts"
import type { Ending, RecentEvent, RecentFailure, Slice } from "./status.ts"

const sliceMillis = 5000
const slices = 60

/** Only so many failures of a slice are looked into, so that an outage costs no more than healthy calls do. */
const failuresRead = 10
const mostCauses = 3

export class CallHistory {
  /** By their causes as JSON, the latest last. */
  private readonly failures = new Map<string, RecentFailure>()
  private readonly ring: Array<Record<Ending | "index", number> | undefined> = []

  add(ending: Ending, exit: Exit.Exit<unknown, unknown>, time: number): void {
    const index = Math.floor(time / sliceMillis)
    let slice = this.ring[index % slices]
    if (slice?.index !== index)
      slice = this.ring[index % slices] = { index, succeeded: 0, failed: 0, rejected: 0, substituted: 0 }
    if (++slice[ending] > failuresRead || ending !== "failed") return
    const cause = causeOf(valueOrCause(exit))
    const id = JSON.stringify(cause)
    this.failures.delete(id)
    if (this.failures.set(id, { at: time, cause }).size > mostCauses)
      this.failures.delete(this.failures.keys().next().value!)
  }

  failuresUntil(time: number): ReadonlyArray<RecentFailure> {
    return [...this.failures.values()].filter(({ at }) => time - at < slices * sliceMillis).toReversed()
  }

  until(time: number): ReadonlyArray<Slice> {
    return Array.from({ length: slices }, (_, i) => {
      const index = Math.floor(time / sliceMillis) - slices + 1 + i
      const slice = this.ring[index % slices]
      const { failed = 0, rejected = 0, substituted = 0, succeeded = 0 } = slice?.index === index ? slice : {}
      return { succeeded: succeeded + substituted, failed, rejected, ...(substituted > 0 && { substituted }) }
    })
  }
}

/** These come with healthy calls. */
const routine: ReadonlyArray<Event["_tag"]> = ["CacheHit", "CacheMiss", "Hedge", "LimitChanged"]

const mostEvents = 100
const mostAlike = 4

/** Events of one kind from one strategy that come this close together are one entry, so a flood hides nothing else. */
const together = 10_000

/** Each of these is news, however soon it follows the last. */
const isChange = (event: Event): boolean => /^(Circuit(?!Rejected)|Config|Store|Target|LimiterReset)/.test(event._tag)

interface Noted extends RecentEvent {
  /** A circuit's first opening is of another kind than those after a failed probe, which so cannot push it out. */
  readonly from: string | undefined
  readonly source: Source
  at: number
  count: number
}

export class EventHistory {
  private readonly entries: Array<Noted> = []
  private ids = 0

  /** A change is shown with its key. */
  add(event: Event, host: Source, time: number, labelOf: (key: string) => string): void {
    const { _tag, source } = event
    if (routine.includes(_tag)) return
    const under = host.pipeline ?? host.strategy
    const from = _tag === "CircuitOpened" ? event.from : undefined
    const isLike = (each: Noted): boolean =>
      each.event === _tag &&
      each.from === from &&
      each.under === under &&
      each.source.strategy === source.strategy &&
      each.source.pipeline === source.pipeline
    const like = this.entries.findLast(isLike)
    if (like !== undefined && time - like.at < together && !isChange(event))
      return void Object.assign(like, { at: time, count: like.count + 1 })
    // A refusal's message quotes the configuration.
    const { message: _, ...facts } = factsOf(event)
    const { key } = event.execution
    if (key !== undefined && isChange(event) && !("target" in event)) facts["key"] = labelOf(key)
    // One circuit that flaps, or a thousand keys that open, must not push all else out of sight.
    const alike = this.entries.filter(isLike)
    if (alike.length >= mostAlike) this.entries.splice(this.entries.indexOf(alike[0]!), 1)
    const noted = { id: ++this.ids, under, from, source, event: _tag, at: time, count: 1, facts }
    if (this.entries.push(noted) > mostEvents) this.entries.shift()
  }

  get recent(): ReadonlyArray<RecentEvent> {
    return this.entries
      .map(({ at, count, event, facts, id, under }) => ({ id, under, at, count, event, facts }))
      .toReversed()
      .toSorted((a, b) => b.at - a.at)
  }
}
