/** Decides between a hit, a stale answer and a load. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { boundedKey } from "../../kernel/strategy/boundedKey.ts"
import { Recent } from "../../algorithms/recent.ts"
import { type AnyEffect, executionOf } from "../../kernel/call/ambient.ts"
import { type Call, derive, keepFromCaches, markDegraded, type Step, whenDone } from "../../kernel/call/call.ts"
import type * as Event from "../../kernel/call/events.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { report, tell } from "../../kernel/call/report.ts"
import { ResultNotes } from "../../kernel/call/results.ts"
import type { Traits } from "../../kernel/call/work.ts"
import { isPermanent } from "../../kernel/errors/classification.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { returnedMillisOr } from "../../kernel/options.ts"
import { decided, failureOf, matches } from "../../kernel/outcome/outcome.ts"
import { setAlarm } from "../../kernel/runtime/alarm.ts"
import { isInTransaction } from "../../kernel/runtime/fibers.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { type EntryId, textOf } from "./entryId.ts"
import { type Load, type Loaded, Loads } from "./loads.ts"
import type { CacheSettings, Stats } from "./options.ts"
import { isReadOnce } from "./readOnce.ts"
import { type Read, Reads } from "./reads.ts"
import type { Entry, EntryStore, SharedLoad } from "./store.ts"

interface Lookup {
  readonly call: Call
  readonly source: Source
  /** As the caller gave it, however long. */
  readonly key: string
  readonly id: EntryId
  readonly next: Step
}

const isRefused = (answer: unknown): boolean => !decided("shouldCache", answer) && answer === false

/** Work whose result belongs to its own caller, whatever the key says. */
const unsharedIn = (traits: Traits | undefined): string | undefined => {
  if (traits?.opening !== undefined) return "streams"
  return (traits?.origin ?? traits?.statusOf) === undefined ? undefined : "HTTP requests"
}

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
  /** In the overflow instance of a `Keyed`, where tenants would get each other's values. */
  private readonly isOff: boolean
  private readonly loads = new Loads()
  private readonly hits = new Tally()
  private readonly misses = new Tally()
  private readonly reads = new Reads()
  private readonly backoffs = new Recent<{ readonly millis: number; readonly until: number }>(10_000)

  constructor(name: string | undefined, options: CacheSettings, entries: EntryStore, isOff: boolean) {
    this.isOff = isOff
    this.name = name ?? this.kind
    this.options = options
    this.entries = entries
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      watched(call, source, this)
      const { operation, traits } = call
      const key = this.options.keyFor?.(executionOf(call)) ?? call.key
      if (key === undefined || this.isOff) return next(call)
      const id = {
        key: boundedKey(key),
        operation: traits?.owner === undefined ? operation : `${traits.owner}.${operation}`
      }
      const unshared = unsharedIn(traits)
      if (unshared === undefined) return Effect.suspend(() => this.serve({ call, source, key, id, next }))
      warnOnce(`The cache "${this.name}" lets ${unshared} pass, since it keeps only the values of Effects.`)
      return next(call)
    }
  }

  stats(): Stats {
    const [hits, misses] = [this.hits.count, this.misses.count]
    const ratio = hits === 0 ? 0 : hits / (hits + misses)
    return { hits, misses, ratio, meanHitTime: this.hits.mean, meanMissTime: this.misses.mean, size: this.entries.size }
  }

  /** All keys, if there is none. */
  invalidate(given: string | undefined): Effect.Effect<void, unknown> {
    const key = given && boundedKey(given)
    const begin = Effect.sync(() => {
      this.loads.disown(key)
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
    this.entries.resize?.(fresh.options.maxEntries)
    return this
  }

  private serve(lookup: Lookup): AnyEffect {
    const { call, id } = lookup
    const start = now(call.clock)
    let read: Read | undefined
    let tally: Tally | undefined
    const served = Effect.suspend(() => {
      const own = (read = this.reads.begin(id))
      return Effect.flatMap(this.tolerating(lookup, "get", this.entries.get(id)), (entry) => {
        const overdue = entry ? call.clock.currentTimeMillisUnsafe() - entry.expiresAt : Infinity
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
    if (stale) keepFromCaches(call)
    if (stale && this.mayRefresh(lookup)) this.refresh(lookup, this.options.staleWhileRevalidate - overdue)
    const slides = this.options.sliding && !stale && !read.outdated && read.loaded === undefined
    const answer = slides ? Effect.as(this.keep(lookup, value, ttl, true), value) : Effect.succeed(value)
    return report(call, source, this.options.onHit, () => ({ _tag: "CacheHit", key, stale }), answer)
  }

  private miss(lookup: Lookup, read: Read, old: Entry | undefined): AnyEffect {
    const { call, id, key, source } = lookup
    const loaded = Effect.withFiber(({ context }) => {
      // What a transaction reads may never be committed, and it must see its own writes.
      if (isInTransaction(context) || this.loads.isAskingItself(id, context)) return lookup.next(call)
      const shared = read.loaded ?? this.loads.share(id, (load) => this.load(lookup, load, old !== undefined))
      return Effect.flatMap(shared, (result) => {
        if (result?.degraded) markDegraded(call)
        return result === undefined ? lookup.next(call) : Effect.succeed(result.value)
      })
    })
    const answer =
      old === undefined
        ? loaded
        : Effect.catchCause(loaded, (cause) => {
            const usable =
              call.clock.currentTimeMillisUnsafe() - old.expiresAt < this.options.staleIfError && !read.outdated
            const failure = failureOf(cause)
            if (!usable || failure === undefined || !this.covers(failure.error)) return Effect.failCause(cause)
            tell(call, source, { _tag: "CacheHit", key, stale: true })
            markDegraded(call)
            return Effect.succeed(old.value)
          })
    return report(call, source, this.options.onMiss, () => ({ _tag: "CacheMiss", key }), answer)
  }

  private covers(error: unknown): boolean {
    const { handle = "retryable" } = this.options
    return handle === "retryable" ? !isPermanent(error) : matches(handle, error)
  }

  /** A load is shared, so the timeout of the caller who started it does not bind it. `replaces` tells that there is an old entry. */
  private load(lookup: Lookup, load: Load, replaces: boolean): Effect.Effect<Loaded, unknown> {
    const { id } = lookup
    const call = derive(lookup.call)
    const notes = (call.cacheLoad = new ResultNotes())
    call.deadline = undefined
    const listed: SharedLoad = {
      id: undefined,
      onOvertaken: () => this.loads.isCurrent(load) && this.loads.disown(id.key)
    }
    // The source has answered that the old value no longer holds.
    const dropOld = Effect.suspend(() =>
      replaces && this.loads.isCurrent(load) ? this.tolerating(lookup, "set", this.entries.remove(id.key)) : Effect.void
    )
    const own = Effect.suspend(() => lookup.next(call)).pipe(
      Effect.tapError((error) => (replaces && isPermanent(error) && !this.covers(error) ? dropOld : Effect.void)),
      Effect.map((value): Loaded => ({
        value,
        degraded: notes.degraded || notes.hasFailed(value),
        isReadOnce: isReadOnce(value)
      })),
      Effect.tap((loaded) => {
        if (loaded.degraded) this.backOff(lookup)
        else this.backoffs.delete(textOf(id))
        if (loaded.degraded || !this.loads.isCurrent(load)) return Effect.void
        const ttl = this.ttlOf(loaded)
        return ttl > 0 ? this.keep(lookup, loaded.value, ttl, false, listed) : dropOld
      })
    )
    const shared = this.entries.loads
    const stored =
      shared === undefined
        ? own
        : Effect.flatMap(shared.claim(id, listed), (entry) =>
            entry ? Effect.succeed({ value: entry.value, degraded: false, isReadOnce: false }) : own
          )
    return whenDone(stored, (exit) => {
      shared?.release(id, listed)
      if (exit._tag === "Success" && !exit.value.isReadOnce && this.loads.isCurrent(load))
        this.reads.loaded(id, Exit.succeed(exit.value))
    })
  }

  /** Zero or less for a value that is not to be kept. */
  private ttlOf({ isReadOnce: isUnshared, value }: Loaded): number {
    const { shouldCache, ttl } = this.options
    if (shouldCache !== undefined && isRefused(shouldCache(value))) return 0
    if (!isUnshared) return typeof ttl === "number" ? ttl : returnedMillisOr("Caching", "ttl", ttl(value), 0)
    warnOnce(
      `The cache "${this.name}" does not keep a response or a stream, whose body only one caller can read. Cache the decoded value.`
    )
    return 0
  }

  private mayRefresh({ call, id }: Lookup): boolean {
    if (this.loads.has(id) || now(call.clock) < (this.backoffs.get(textOf(id))?.until ?? -Infinity)) return false
    return !isInTransaction(Fiber.getCurrent()!.context)
  }

  private backOff({ call, id }: Lookup): void {
    const last = this.backoffs.get(textOf(id))?.millis
    const millis = last === undefined ? 0 : Math.min(longestBackoff, Math.max(firstBackoff, 2 * last))
    this.backoffs.set(textOf(id), { millis, until: now(call.clock) + millis })
  }

  /** Waits for the load in the background, but only while the stale entry is of use: a hung refresh must not stay. */
  private refresh(lookup: Lookup, millis: number): void {
    const { context } = Fiber.getCurrent()!
    const { clock } = lookup.call
    const loaded = whenDone(
      this.loads.share(lookup.id, (load) => this.load(lookup, load, true)),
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
    const entry = { value, ttl, expiresAt: lookup.call.clock.currentTimeMillisUnsafe() + ttl }
    const keepFor = ttl + Math.max(this.options.staleWhileRevalidate, this.options.staleIfError)
    return this.tolerating(lookup, "set", this.entries.put(lookup.id, entry, keepFor, renewal, load))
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
