/** The pipelines in force, and the one synchronous step that replaces them. */
import * as Effect from "effect/Effect"
import { type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { Drain } from "../../kernel/call/drain.ts"
import type { Observer } from "../../kernel/call/observer.ts"
import type { Any } from "../../kernel/call/types.ts"
import type { Drainable } from "../../kernel/pipeline/drained.ts"
import { following, type Lasting } from "../../kernel/pipeline/pipeline.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import type { SharedBudget } from "./budgets.ts"
import type { Chain } from "./chain.ts"
import { Clients } from "./clients.ts"
import type { Existing, Prepared } from "./prepare.ts"
import type { PipelineConfig } from "./types.ts"
import { Version } from "./version.ts"

class Slot implements Lasting {
  readonly drain = new Drain()
  readonly from = "file"
  readonly name: string
  version: Version
  /** Made when the program first asks for the pipeline. */
  handle: Any | undefined = undefined

  constructor(name: string, chain: Chain, notes: ReadonlyArray<string>) {
    this.name = name
    this.version = new Version(this, chain, notes)
  }

  get parts(): ReadonlyArray<Any> {
    return this.version.core.parts
  }

  get running(): number {
    return this.drain.inside
  }

  warnings(): ReadonlyArray<string> {
    return this.version.warnings()
  }
}

/** How many removed pipelines keep their state for the day that they come back. */
const maxRemoved = 100

export class Pipelines implements Existing {
  readonly slots = new Map<string, Slot>()
  readonly clients = new Clients()
  budgets: ReadonlyMap<string, SharedBudget> = new Map()
  config: PipelineConfig = { pipelines: {} }
  /** The observer of the latest call, for a registry whose own Layer was given none. */
  observer: Observer | undefined
  private readonly removed = new Map<string, Slot>()
  private committing = false
  commits = 0
  private readonly onObserved: (call: Call) => void

  constructor(onObserved: (call: Call) => void) {
    this.onObserved = onObserved
  }

  chain(name: string): Chain | undefined {
    return (this.slots.get(name) ?? this.removed.get(name))?.version.chain
  }

  /** A raised limit resumes its waiters on the spot, in the middle of a commit. Whatever they start waits for its end. */
  settled<A, E>(run: () => Effect.Effect<A, E>): Effect.Effect<A, E> {
    return this.committing ? Effect.flatMap(Effect.yieldNow, () => this.settled(run)) : run()
  }

  handle(name: string): Any | undefined {
    const slot = this.slots.get(name)
    return slot && (slot.handle ??= toStrategy<Any>(this.follower(name, slot)))
  }

  /** Returns the names of the pipelines that were added, changed or removed. */
  commit(prepared: Prepared, call: Call): ReadonlyArray<string> {
    const { accounts, budgets, config, pipelines } = prepared
    let clients: ReadonlyArray<string>
    const changes: Array<readonly [name: string, from: Version | undefined, to: Version | undefined]> = []
    this.committing = true
    this.commits++
    try {
      for (const [budget, account] of accounts) budget.retune(account)
      for (const [name, { chain, warnings }] of pipelines) {
        const current = this.slots.get(name)?.version
        if (current !== undefined && isSame(current.chain, chain)) continue
        const old = this.slots.get(name) ?? this.removed.get(name)
        const from = old?.version
        const slot = old ?? new Slot(name, chain, warnings)
        if (from !== undefined) slot.version = new Version(slot, from.chain.retune(chain, call), warnings)
        changes.push([name, from, slot.version])
        this.slots.set(name, slot)
        call.observer?.inUse(slot, call)
        this.removed.delete(name)
      }
      for (const [name, slot] of this.slots) {
        if (pipelines.has(name)) continue
        changes.push([name, slot.version, undefined])
        slot.version.chain.retire()
        call.observer?.inUse(slot, call, "removed")
        this.slots.delete(name)
        if (this.removed.set(name, slot).size > maxRemoved) this.removed.delete(this.removed.keys().next().value!)
      }
      clients = this.clients
        .commit(prepared, call)
        .filter((name) => Object.hasOwn({ ...this.config.http, ...config.http }, name))
      this.budgets = budgets
      this.config = config
    } finally {
      this.committing = false
    }
    for (const [, from, to] of changes) (from ?? to)?.giveWayTo(to, call)
    return [...changes.map(([name]) => name), ...clients]
  }

  /** Each call takes the version in force and keeps it to its end. Once the name is removed, the last one serves. */
  private follower(name: string, first: Slot): Drainable {
    let slot = first
    const current = (): Version => (slot = this.slots.get(name) ?? this.removed.get(name) ?? slot).version
    return {
      kind: "pipeline",
      name,
      options: {},
      get parts() {
        return current().core.parts
      },
      drain: () => current().core.drain(),
      atRest: (time) => current().core.atRest(time),
      loss: (time) => current().core.loss(time),
      link: (next, pipeline) => {
        const through = following(next, pipeline)
        const step: Step = (call) => {
          if (this.committing) return this.settled(() => step(call))
          const version = current()
          const { observer } = call
          if (observer === undefined) return through(version.core, call)
          this.observer = observer
          this.onObserved(call)
          // A call that outlives its version brings the gauges of that version back.
          return whenDone(through(version.core, call), () => {
            const latest = this.slots.get(name)?.version
            if (latest !== version) version.giveWayTo(latest, call)
          })
        }
        return step
      }
    }
  }
}

const isSame = (current: Chain, next: Chain): boolean => {
  const links = current.links.filter(({ isRemoved }) => !isRemoved)
  return links.length === next.links.length && links.every((link, index) => link === next.links[index])
}
