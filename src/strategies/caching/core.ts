/** Decides between a hit, a stale answer and a load. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import { Recent } from "../../algorithms/recent.ts"
import { type AnyEffect, executionOf, sharedWork } from "../../kernel/call/ambient.ts"
import { type Call, derive, type Step, whenDone } from "../../kernel/call/call.ts"
import type * as Event from "../../kernel/call/events.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { report, tell } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { returnedMillis } from "../../kernel/options.ts"
import { decided, failureOf } from "../../kernel/outcome/outcome.ts"
import { setAlarm } from "../../kernel/runtime/alarm.ts"
import { isInTransaction } from "../../kernel/runtime/fibers.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { type Load, Loads } from "./loads.ts"
import type { CacheSettings, Stats } from "./options.ts"
import { type Read, Reads } from "./reads.ts"
import { type Entry, type EntryStore, MemoryEntries, type SharedLoad } from "./store.ts"

interface Lookup {
  readonly call: Call
  readonly source: Source
  readonly key: string
  readonly next: Step
}

const isRefused = (answer: unknown): boolean => !decided("shouldCache", answer) && answer === false

/** A web stream, a web `Response` or a response of Effect's client. */
const isReadOnce = (value: unknown): boolean =>
  Predicate.hasProperty(value, "getReader") || (Predicate.hasProperty(value, "arrayBuffer") && "status" in value)

/** After two refreshes in a row have failed, the next waits this long, and twice as long after each further failure. */
const firstBackoff = 250
const longestBackoff = 30_000

class Tally {
  count = 0
  private timed = 0
  private millis = 0

  time(millis: number): void {
    this.timed++
    this.millis += millis
  }

  get mean(): Duration.Duration {
    return Duration.millis(this.timed === 0 ? 0 : this.millis / this.timed)
  }
}

export class Cache implements Core {
  readonly kind = "caching"
  readonly name: string
  options: CacheSettings
  private readonly entries: EntryStore
  private readonly loads = new Loads()
  private readonly hits = new Tally()
  private readonly misses = new Tally()
  private readonly reads = new Reads()
  private readonly backoffs = new Recent<{ readonly millis: number; readonly until: number }>(10_000)

  constructor(name: string | undefined, options: CacheSettings, entries: EntryStore) {
    this.name = name ?? this.kind
    this.options = options
    this.entries = entries
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      watched(call, source, this)
      const key = this.options.keyFor?.(executionOf(call)) ?? call.key
      if (key === undefined) return next(call)
      if (call.traits?.opening === undefined) return Effect.suspend(() => this.serve({ call, source, key, next }))
      warnOnce(`The cache "${this.name}" lets streams pass, since it keeps only the values of Effects.`)
      return next(call)
    }
  }

  stats(): Stats {
    const [hits, misses] = [this.hits.count, this.misses.count]
    const ratio = hits === 0 ? 0 : hits / (hits + misses)
    return { hits, misses, ratio, meanHitTime: this.hits.mean, meanMissTime: this.misses.mean, size: this.entries.size }
  }

  /** All keys, if there is none. */
  invalidate(key: string | undefined): Effect.Effect<void, unknown> {
    const begin = Effect.sync(() => {
      this.loads.disown(key)
      if (key === undefined) this.backoffs.clear()
      else this.backoffs.delete(key)
      return this.reads.invalidating(key)
    })
    return Effect.acquireUseRelease(begin, () => this.entries.remove(key), Effect.sync)
  }

  readings(): Readings {
    return this.entries.size === undefined ? {} : { entries: this.entries.size }
  }

  atRest(): boolean {
    return this.loads.size === 0
  }

  retune(fresh: Cache): Core {
    if (fresh.options.store !== this.options.store || fresh.options.schema !== this.options.schema) return fresh
    this.options = fresh.options
    if (this.entries instanceof MemoryEntries) this.entries.resize(fresh.options.maxEntries)
    return this
  }

  private serve(lookup: Lookup): AnyEffect {
    const { call, key } = lookup
    const { entries } = this
    const start = now(call.clock)
    let read: Read | undefined
    let tally: Tally | undefined
    const served = Effect.suspend(() => {
      const own = (read = this.reads.begin(key))
      return Effect.flatMap(this.tolerating(lookup, "get", entries.get(key)), (entry) => {
        const overdue = entry ? entries.time(call.clock) - entry.expiresAt : Infinity
        const usable = entry && overdue < this.options.staleWhileRevalidate
        tally = usable ? this.hits : this.misses
        tally.count++
        return usable ? this.hit(lookup, own, entry, overdue) : this.miss(lookup, own, entry)
      })
    })
    return whenDone(served, () => {
      if (read !== undefined) this.reads.end(read)
      tally?.time(now(call.clock) - start)
    })
  }

  private hit(lookup: Lookup, read: Read, { ttl, value }: Entry, overdue: number): AnyEffect {
    const { call, key, source } = lookup
    const stale = overdue >= 0
    if (stale && this.mayRefresh(lookup)) this.refresh(lookup, this.options.staleWhileRevalidate - overdue)
    const slides = this.options.sliding && !stale && !read.outdated && read.loaded === undefined
    const answer = slides ? Effect.as(this.keep(lookup, value, ttl, true), value) : Effect.succeed(value)
    return report(call, source, this.options.onHit, () => ({ _tag: "CacheHit", key, stale }), answer)
  }

  private miss(lookup: Lookup, read: Read, old: Entry | undefined): AnyEffect {
    const { call, key, source } = lookup
    // What a transaction reads may never be committed, and it must see its own writes.
    const loaded = Effect.withFiber(({ context }) =>
      isInTransaction(context) || this.loads.isAskingItself(key, context)
        ? lookup.next(call)
        : (read.loaded ?? this.loads.share(key, (load) => this.load(lookup, load)))
    )
    const rescued = (cause: Cause.Cause<unknown>): AnyEffect => {
      const usable = old && this.entries.time(call.clock) - old.expiresAt < this.options.staleIfError
      if (!usable || failureOf(cause) === undefined || read.outdated) return Effect.failCause(cause)
      tell(call, source, { _tag: "CacheHit", key, stale: true })
      return Effect.succeed(old.value)
    }
    const answer = old === undefined ? loaded : Effect.catchCause(loaded, rescued)
    return report(call, source, this.options.onMiss, () => ({ _tag: "CacheMiss", key }), answer)
  }

  /** A load is shared, so the timeout of the caller who started it does not bind it. */
  private load(lookup: Lookup, load: Load): AnyEffect {
    const call = derive(lookup.call)
    call.deadline = sharedWork
    const { shared } = this.entries
    const listed: SharedLoad = {
      id: undefined,
      onOvertaken: () => this.loads.isCurrent(load) && this.loads.disown(load.key)
    }
    const own = Effect.tap(
      Effect.suspend(() => lookup.next(call)),
      (value) => {
        const { shouldCache, ttl } = this.options
        if (!this.loads.isCurrent(load) || (shouldCache !== undefined && isRefused(shouldCache(value))))
          return Effect.void
        if (isReadOnce(value))
          warnOnce(
            `The cache "${this.name}" holds a response or a stream, whose body only one caller can read. Cache the decoded value.`
          )
        const millis = typeof ttl === "number" ? ttl : returnedMillis("Caching", "ttl", ttl(value))
        return millis > 0 ? this.keep(lookup, value, millis, false, listed) : Effect.void
      }
    )
    const stored =
      shared === undefined
        ? own
        : Effect.flatMap(shared.claim(load.key, listed), (entry) => (entry ? Effect.succeed(entry.value) : own))
    return whenDone(stored, (exit) => {
      shared?.release(load.key, listed)
      if (exit._tag === "Success") this.backoffs.delete(load.key)
      if (exit._tag === "Success" && this.loads.isCurrent(load)) this.reads.loaded(load.key, Exit.succeed(exit.value))
    })
  }

  private mayRefresh({ call, key }: Lookup): boolean {
    if (this.loads.has(key) || now(call.clock) < (this.backoffs.get(key)?.until ?? -Infinity)) return false
    return !isInTransaction(Fiber.getCurrent()!.context)
  }

  private backOff({ call, key }: Lookup): void {
    const last = this.backoffs.get(key)?.millis
    const millis = last === undefined ? 0 : Math.min(longestBackoff, Math.max(firstBackoff, 2 * last))
    this.backoffs.set(key, { millis, until: now(call.clock) + millis })
  }

  /** Waits for the load in the background, but only while the stale entry is of use: a hung refresh must not stay. */
  private refresh(lookup: Lookup, millis: number): void {
    const { context } = Fiber.getCurrent()!
    const { clock } = lookup.call
    const loaded = whenDone(
      this.loads.share(lookup.key, (load) => this.load(lookup, load)),
      (exit) => {
        if (exit._tag === "Failure") this.backOff(lookup)
      }
    )
    const fiber = Effect.runForkWith(context)(this.tolerating(lookup, "refresh", loaded))
    if (millis === Infinity || fiber.pollUnsafe() !== undefined) return
    const time = now(clock)
    const alarm = setAlarm(context, clock, time, time + millis, () => fiber.interruptUnsafe())
    fiber.addObserver(() => alarm.cancel())
  }

  private keep(lookup: Lookup, value: unknown, ttl: number, renewal: boolean, load?: SharedLoad): Effect.Effect<void> {
    const entry = { value, ttl, expiresAt: this.entries.time(lookup.call.clock) + ttl }
    const keepFor = ttl + Math.max(this.options.staleWhileRevalidate, this.options.staleIfError)
    return this.tolerating(lookup, "set", this.entries.put(lookup.key, entry, keepFor, renewal, load))
  }

  private tolerating<A>(
    { call, source }: Lookup,
    during: Event.CacheFailed["during"],
    effect: Effect.Effect<A, unknown>
  ): Effect.Effect<A | undefined> {
    return Effect.catchCause(effect, (cause) => {
      tell(call, source, { _tag: "CacheFailed", during, cause: Cause.squash(cause) })
      return Effect.succeed(undefined)
    })
  }
}
