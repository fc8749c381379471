/** One instance of a strategy for each key, in bounded memory and with no timer. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, runWork, type Step } from "../../kernel/call/call.ts"
import type { Readings } from "../../kernel/call/observer.ts"
import type { Any, Part } from "../../kernel/call/types.ts"
import * as Options from "../../kernel/options.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { build, following } from "../../kernel/pipeline/pipeline.ts"
import { hidingReadings, readingsOfAll } from "../../kernel/pipeline/readings.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { carryOver, type Core, coreOf, sourceOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { InOverflow, Partition } from "../../kernel/strategy/store.ts"
import type { Options as KeyedOptions } from "./options.ts"

export const overflowKey = "(overflow)"

/**
 * Each new key earns the examining of this many instances for one to replace, which keeps the time that it takes constant. What is
 * not used is saved, so only a lasting flood of keys can miss an instance that is at rest.
 */
const examinationsPerKey = 8

interface Recipe {
  readonly make: (key: string) => Part
  readonly context: Context.Context<never>
}

class Entry implements Linked<Entry> {
  previous: Entry | undefined = undefined
  next: Entry | undefined = undefined
  core: Core | undefined = undefined
  /** What users know `core` as. */
  strategy: Any | undefined = undefined
  /** The generation of the recipe that `core` was built from. After a reload it lags until the key's next call. */
  generation = -1
  building: Latch.Latch | undefined = undefined
  /** What building the instance acquired, if the Keyed was made in a Scope. */
  scope: Scope.Closeable | undefined = undefined
  calls = 0
  idleSince = 0
  readonly key: string

  constructor(key: string) {
    this.key = key
  }
}

/** A user's `atRest` that throws has not said yes, and must not fail the call of another key that happens to ask. */
const isAtRest = ({ core }: Entry, time: number, crowded: boolean = false): boolean => {
  try {
    return core?.atRest?.(time, crowded) ?? true
  } catch {
    return false
  }
}

export class KeyedCore implements Core {
  readonly kind = "keyed"
  name: string
  options: { readonly maxKeys: number; readonly idleAfter: number }
  private recipe: Recipe
  private generation = 0
  private readonly entries = new Map<string, Entry>()
  /** The entries with no call inside, longest idle first. */
  private readonly idle = new LinkedList<Entry>()
  private overflow: Entry | undefined
  private examinations = 0
  /** The pipeline that it was last put in. */
  private pipeline: string | undefined

  constructor(recipe: Recipe, { idleAfter = 300_000, maxKeys = 100_000, name }: KeyedOptions) {
    this.name = name ?? this.kind
    this.recipe = recipe
    this.options = { maxKeys, idleAfter: Options.millisOf(idleAfter) }
  }

  size(time: number): number {
    this.sweep(time)
    return this.entries.size
  }

  keys(time: number): ReadonlyArray<string> {
    this.sweep(time)
    return [...this.entries.values()].flatMap(({ key, strategy }) => (strategy === undefined ? [] : key))
  }

  /** Looking counts as use, so that the instance is not dropped before it can be acted on. */
  get(key: string, time: number): Any | undefined {
    this.sweep(time)
    const entry = this.entries.get(key)
    if (entry?.calls === 0) {
      this.idle.remove(entry)
      this.rest(entry, time)
    }
    return (entry ?? (key === overflowKey ? this.overflow : undefined))?.strategy
  }

  instanceFor(call: Call): Effect.Effect<Any, unknown> {
    return Effect.acquireUseRelease(
      Effect.sync(() => this.hold(call)),
      (entry) =>
        Effect.map(
          Effect.repeat(this.prepare(entry, call), { until: () => entry.strategy !== undefined }),
          () => entry.strategy!
        ),
      (entry) => Effect.sync(() => this.release(entry, call))
    )
  }

  peek(key: string): Core | undefined {
    return (this.entries.get(key) ?? (this.entries.size >= this.options.maxKeys ? this.overflow : undefined))?.core
  }

  atRest(time: number, crowded?: boolean): boolean {
    return this.size(time) === 0 && (this.overflow === undefined || isAtRest(this.overflow, time, crowded))
  }

  readings(time: number): Readings {
    return { ...readingsOfAll(this.cores(), time), keys: this.size(time) }
  }

  retire(): void {
    for (const core of this.cores()) core.retire?.()
  }

  retune(fresh: KeyedCore, call: Call): Core {
    this.name = fresh.name
    this.recipe = fresh.recipe
    this.generation++
    this.options = fresh.options
    // An instance with calls inside may have a queue, which must not wait for the key's next call.
    const busy = [...this.entries.values(), this.overflow].filter(
      (entry) => entry?.core !== undefined && entry.calls > 0
    )
    for (const entry of busy) Effect.runForkWith(this.recipe.context)(Effect.ignoreCause(this.prepare(entry!, call)))
    return this
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    this.pipeline = pipeline ?? this.pipeline
    const through = following(next, pipeline)
    // Reloads after `generation` do not count, or they could keep a call waiting for one slow build after another.
    const run = (call: Call, entry: Entry, generation: number): AnyEffect => {
      const { core } = entry
      if (core === undefined || entry.generation < generation) {
        const prepared = this.prepare(entry, hidingReadings(call, next)[0])
        return Effect.flatMap(prepared, () => run(call, entry, generation))
      }
      if (call.observer === undefined) return through(core, call)
      // Only an instance shows which figures there are.
      call.observer.watch(source, this, call)
      const [hidden, inner] = hidingReadings(call, next)
      return core.link(inner, pipeline)(hidden)
    }
    return (call) => {
      let entry: Entry | undefined
      return whenOver(
        call,
        Effect.suspend(() => run(call, (entry = this.hold(call)), this.generation)),
        () => entry && this.release(entry, call)
      )
    }
  }

  *instances(): Generator<readonly [string, Core]> {
    for (const { core, key } of this.entries.values()) if (core !== undefined) yield [key, core]
    if (this.overflow?.core !== undefined) yield [overflowKey, this.overflow.core]
  }

  private *cores(): Generator<Core> {
    for (const [, core] of this.instances()) yield core
  }

  private hold(call: Call): Entry {
    const key = call.key ?? ""
    const time = now(call.clock)
    let entry = this.entries.get(key)
    if (entry !== undefined && entry.calls++ === 0) this.idle.remove(entry)
    this.sweep(time)
    if (entry !== undefined) return entry
    if (this.makeRoom(time)) this.entries.set(key, (entry = new Entry(key)))
    else entry = this.overflow ??= this.firstOverflow()
    entry.calls++
    return entry
  }

  private firstOverflow(): Entry {
    warnOnce(
      `"${this.name}" has ${this.options.maxKeys} keys in use, so new keys share one instance. Raise maxKeys, or key by an identity that callers cannot choose.`
    )
    return new Entry(overflowKey)
  }

  private release(entry: Entry, call: Call): undefined {
    if (--entry.calls > 0 || entry === this.overflow) return
    if (entry.core === undefined) this.drop(entry)
    else this.rest(entry, now(call.clock))
  }

  private drop({ core, key, scope }: Entry): void {
    core?.retire?.()
    this.entries.delete(key)
    const closing = scope && Scope.closeUnsafe(scope, Exit.void)
    if (closing !== undefined) Effect.runForkWith(this.recipe.context)(closing)
  }

  private rest(entry: Entry, time: number): void {
    entry.idleSince = time
    this.idle.append(entry)
  }

  /** Drops the longest idle entry if it is at rest, and else sends it to the back. */
  private examine(entry: Entry, time: number, crowded: boolean = false): void {
    this.idle.remove(entry)
    if (isAtRest(entry, time, crowded)) this.drop(entry)
    else this.rest(entry, time)
  }

  private sweep(time: number): void {
    // An entry that was sent to the back just now ends the round, also when `idleAfter` is zero.
    const due = ({ idleSince }: Entry): boolean => idleSince < time && time - idleSince >= this.options.idleAfter
    while (this.idle.first !== undefined && due(this.idle.first)) this.examine(this.idle.first, time)
  }

  private makeRoom(time: number): boolean {
    const full = (): boolean => this.entries.size >= this.options.maxKeys
    this.examinations = Math.min(this.examinations + examinationsPerKey, examinationsPerKey * (this.entries.size + 1))
    for (let left = this.entries.size; left > 0 && this.examinations > 0 && full(); left--, this.examinations--) {
      if (this.idle.first === undefined) break
      this.examine(this.idle.first, time, true)
    }
    return !full()
  }

  /** One caller builds the instance. If it fails or is interrupted, the next one in line tries. */
  private prepare(entry: Entry, call: Call): Effect.Effect<void, unknown> {
    let mine: Latch.Latch | undefined
    const prepared = Effect.suspend(() => {
      const { generation, recipe } = this
      if (entry.building !== undefined) return entry.building.await
      if (entry.generation === generation) return Effect.void
      mine = entry.building = Latch.makeUnsafe()
      // No key's partition equals the overflow instance's, which is one longer.
      const own = entry === this.overflow ? ["", overflowKey] : [entry.key]
      let context = Context.add(recipe.context, Partition, [...Context.get(recipe.context, Partition), ...own])
      if (entry === this.overflow) context = Context.add(context, InOverflow, true)
      const outer = Context.getOrUndefined(context, Scope.Scope)
      if (outer !== undefined) context = Context.add(context, Scope.Scope, (entry.scope ??= Scope.forkUnsafe(outer)))
      const built = build(`Keyed "${this.name}"`, "the result of its function", recipe.make(entry.key))
      return Effect.map(Effect.provideContext(built, context), (strategy) => {
        entry.core = entry.core === undefined ? coreOf(strategy) : carryOver(entry.core, coreOf(strategy), call)
        if (entry.core === coreOf(strategy)) entry.strategy = strategy
        else if (entry.core !== coreOf(entry.strategy!)) entry.strategy = toStrategy<Any>(entry.core)
        entry.generation = generation
        // An instance that is acted on before any call has passed must already know where it stands.
        entry.core.link(runWork, this.pipeline)
      })
    })
    return Effect.onExitPrimitive(prepared, () => {
      if (mine === undefined) return undefined
      entry.building = undefined
      return Effect.asVoid(mine.open)
    })
  }
}
