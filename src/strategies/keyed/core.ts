/** One instance of a strategy for each key, in bounded memory and with no timer. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import { boundedKey, ownCopy } from "../../kernel/strategy/boundedKey.ts"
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
import { Blueprint } from "../../kernel/strategy/blueprint.ts"
import { CommonSettings } from "../../kernel/strategy/commonSettings.ts"
import { carryOver, type Core, coreOf, sourceOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { InOverflow, Partition } from "../../kernel/strategy/store.ts"
import { Entry } from "./entry.ts"
import { IdleEntries } from "./idleEntries.ts"
import type { Options as KeyedOptions } from "./options.ts"

export const overflowKey = "(overflow)"

interface Recipe {
  readonly make: (key: string) => Part
  readonly context: Context.Context<never>
}

interface Instance {
  readonly core: Core
  readonly strategy: Any | undefined
}

export class KeyedCore implements Core {
  readonly kind = "keyed"
  name: string
  options: { readonly maxKeys: number; readonly idleAfter: number }
  private recipe: Recipe
  private generation = 0
  /** By their bounded keys. */
  private readonly entries = new Map<string, Entry>()
  private readonly idle = new IdleEntries()
  private readonly settings: Array<object> = []
  private overflow: Entry | undefined
  private hasForgotten = false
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
    return [...this.entries.values()].flatMap(({ core, key }) => (core === undefined ? [] : key))
  }

  /** Looking counts as use, so that the instance is not dropped before it can be acted on. */
  get(key: string, time: number): Any | undefined {
    this.sweep(time)
    const entry = this.find(key)
    if (entry !== undefined && entry.use === undefined) {
      this.idle.remove(entry)
      this.idle.add(entry, time)
    }
    return (entry ?? (key === overflowKey ? this.overflow : undefined))?.instance
  }

  instanceFor(call: Call): Effect.Effect<Any, unknown> {
    return Effect.acquireUseRelease(
      Effect.sync(() => this.hold(call)),
      (entry) =>
        Effect.map(
          Effect.repeat(this.prepare(entry, call), { until: () => entry.core !== undefined }),
          () => entry.instance!
        ),
      (entry) => Effect.sync(() => this.release(entry, call))
    )
  }

  peek(key: string): Core | undefined {
    return (this.find(key) ?? (this.isFull ? this.overflow : undefined))?.core
  }

  atRest(time: number): boolean {
    return this.size(time) === 0 && (this.overflow?.atRest(time) ?? true)
  }

  loss(time: number): number {
    let most = this.overflow?.loss(time) ?? 0
    for (const entry of this.entries.values()) most = Math.max(most, entry.loss(time))
    return most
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
    const busy = [...this.entries.values(), this.overflow].filter((entry) => entry?.core && entry.use)
    for (const entry of busy) {
      if (entry?.use === undefined) continue
      entry.use.calls++
      const rebuilt = Effect.runForkWith(this.recipe.context)(Effect.ignoreCause(this.prepare(entry, call)))
      rebuilt.addObserver(() => this.release(entry, call))
    }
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
      const [hidden, inner] = hidingReadings(call, next, source)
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

  private get isFull(): boolean {
    return this.entries.size >= this.options.maxKeys
  }

  /** By a caller's key, or by the digest that it is listed as. */
  private find(key: string): Entry | undefined {
    return this.entries.get(boundedKey(key)) ?? this.entries.get(key)
  }

  private hold(call: Call): Entry {
    const given = call.key ?? ""
    const key = boundedKey(given)
    const time = now(call.clock)
    const known = this.entries.get(key)
    if (known !== undefined && known.use === undefined) this.idle.remove(known)
    this.sweep(time)
    const entry = known ?? this.admit(key, time)
    entry.use ??= { key: entry === this.overflow ? overflowKey : given, calls: 0, building: undefined }
    entry.use.calls++
    return entry
  }

  private admit(key: string, time: number): Entry {
    this.idle.earn(this.entries.size)
    while (this.isFull) {
      const cheapest = this.idle.takeCheapest(time, this.entries.size)
      if (cheapest === undefined) return (this.overflow ??= this.firstOverflow())
      if (!this.hasForgotten && cheapest.loss(time) > 0) this.firstForgotten()
      this.drop(cheapest)
    }
    const entry = new Entry(ownCopy(key))
    this.entries.set(entry.key, entry)
    return entry
  }

  private firstForgotten(): void {
    this.hasForgotten = true
    warnOnce(
      `"${this.name}" has ${this.options.maxKeys} keys, so it forgets those that have used least. To count them all, raise maxKeys or use a store.`
    )
  }

  private firstOverflow(): Entry {
    warnOnce(
      `"${this.name}" has ${this.options.maxKeys} keys in use, so new keys share one instance. Raise maxKeys, or key by an identity that callers cannot choose.`
    )
    return new Entry(overflowKey)
  }

  private release(entry: Entry, call: Call): undefined {
    if (--entry.use!.calls > 0) return
    entry.use = undefined
    if (entry === this.overflow) return
    if (entry.core === undefined) this.drop(entry)
    else this.idle.add(entry, now(call.clock))
  }

  private drop({ core, key, scope }: Entry): void {
    core?.retire?.()
    this.entries.delete(key)
    const closing = scope && Scope.closeUnsafe(scope, Exit.void)
    if (closing !== undefined) Effect.runForkWith(this.recipe.context)(closing)
  }

  private sweep(time: number): void {
    for (let entry; (entry = this.idle.takeExpired(time, this.options.idleAfter));) this.drop(entry)
  }

  /** One caller builds the instance, while it holds the entry. If it fails or is interrupted, the next one in line tries. */
  private prepare(entry: Entry, call: Call): Effect.Effect<void, unknown> {
    const use = entry.use!
    let mine: Latch.Latch | undefined
    const prepared = Effect.suspend(() => {
      const { generation } = this
      if (use.building !== undefined) return use.building.await
      if (entry.generation === generation) return Effect.void
      mine = use.building = Latch.makeUnsafe()
      return Effect.map(this.build(entry, use.key), (fresh) => {
        const old = entry.core
        const core = (entry.core = old === undefined ? fresh.core : carryOver(old, fresh.core, call))
        if (core === fresh.core) entry.strategy = fresh.strategy
        else if (core !== old) entry.strategy = toStrategy<Any>(core)
        entry.generation = generation
        // An instance that is acted on before any call has passed must already know where it stands.
        core.link(runWork, this.pipeline)
      })
    })
    return Effect.onExitPrimitive(prepared, () => {
      if (mine === undefined) return undefined
      use.building = undefined
      return Effect.asVoid(mine.open)
    })
  }

  private build(entry: Entry, key: string): Effect.Effect<Instance, unknown> {
    const { recipe } = this
    // No key's partition equals the overflow instance's, which is one longer.
    const own = entry === this.overflow ? ["", overflowKey] : [entry.key]
    let context = Context.add(recipe.context, Partition, [...Context.get(recipe.context, Partition), ...own])
    context = Context.add(context, CommonSettings, Context.get(context, CommonSettings) ?? this.settings)
    if (entry === this.overflow) context = Context.add(context, InOverflow, true)
    const part = recipe.make(key)
    if (part instanceof Blueprint) {
      const bare = Effect.withFiber((fiber) => Effect.succeed({ core: part.core(fiber), strategy: undefined }))
      return Effect.provideContext(bare, context)
    }
    const outer = Context.getOrUndefined(context, Scope.Scope)
    if (outer !== undefined) context = Context.add(context, Scope.Scope, (entry.scope ??= Scope.forkUnsafe(outer)))
    const built = build(`Keyed "${this.name}"`, "the result of its function", part)
    return Effect.map(Effect.provideContext(built, context), (strategy) => ({ core: coreOf(strategy), strategy }))
  }
}
