/** The last minutes of a process, in constant memory and with no timer. */
import type { Event } from "../../kernel/call/events.ts"
import { factsOf } from "../../telemetry/internal/facts.ts"
import type { RecentEvent, Slice } from "./status.ts"

const sliceMillis = 5000
const slices = 60

export class CallHistory {
  private readonly ring: Array<{ index: number; succeeded: number; failed: number; rejected: number } | undefined> = []

  add(ending: keyof Slice, time: number): void {
    const index = Math.floor(time / sliceMillis)
    let slice = this.ring[index % slices]
    if (slice?.index !== index) slice = this.ring[index % slices] = { index, succeeded: 0, failed: 0, rejected: 0 }
    slice[ending]++
  }

  until(time: number): ReadonlyArray<Slice> {
    return Array.from({ length: slices }, (_, i) => {
      const index = Math.floor(time / sliceMillis) - slices + 1 + i
      const slice = this.ring[index % slices]
      const { failed = 0, rejected = 0, succeeded = 0 } = slice?.index === index ? slice : {}
      return { succeeded, failed, rejected }
    })
  }
}

/** These come with healthy calls. */
const routine: ReadonlyArray<Event["_tag"]> = ["CacheHit", "CacheMiss", "Hedge", "LimitChanged"]

const mostEvents = 100
const mostAlike = 4

/** Events of one kind from one strategy that come this close together are one entry, so a flood hides nothing else. */
const together = 10_000

export class EventHistory {
  private readonly entries: Array<{
    readonly first: Event["source"] & { tag: string }
    at: number
    count: number
    facts: RecentEvent["facts"]
  }> = []

  /** A change of a circuit is shown with its key. */
  add(event: Event, time: number, labelOf: (key: string) => string): void {
    const { _tag, source } = event
    if (routine.includes(_tag)) return
    const isLike = ({ first }: (typeof this.entries)[number]): boolean =>
      first.tag === _tag && first.strategy === source.strategy && first.pipeline === source.pipeline
    const like = this.entries.findLast(isLike)
    const isChange = "to" in event || _tag.startsWith("Config") || _tag.startsWith("Store")
    if (like !== undefined && !isChange && time - like.at < together)
      return void Object.assign(like, { at: time, count: like.count + 1 })
    // A refusal's message quotes the configuration.
    const { message: _, ...facts } = factsOf(event)
    if (isChange && event.execution.key !== undefined) facts["key"] = labelOf(event.execution.key)
    // One circuit that flaps, or a thousand keys that open, must not push all else out of sight.
    const alike = this.entries.filter(isLike)
    if (alike.length >= mostAlike) this.entries.splice(this.entries.indexOf(alike[0]!), 1)
    if (this.entries.push({ first: { ...source, tag: _tag }, at: time, count: 1, facts }) > mostEvents)
      this.entries.shift()
  }

  get recent(): ReadonlyArray<RecentEvent> {
    return this.entries
      .map(({ at, count, facts, first }) => ({ at, count, event: first.tag, facts }))
      .toReversed()
      .toSorted((a, b) => b.at - a.at)
  }
}
