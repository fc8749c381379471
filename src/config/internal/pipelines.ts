/** The pipelines in force, and the one synchronous step that replaces them. */
import * as Effect from "effect/Effect"
import { type Call, type Step, whenDone } from "../../kernel/call.ts"
import type { Core } from "../../kernel/core.ts"
import { toStrategy } from "../../kernel/facade.ts"
import type { Observer } from "../../kernel/observer.ts"
import { following } from "../../kernel/pipeline.ts"
import type { Any } from "../../kernel/types.ts"
import type { SharedBudget } from "./budgets.ts"
import type { Chain } from "./chain.ts"
import type { Existing, Prepared } from "./prepare.ts"
import type { PipelineConfig } from "./types.ts"
import { Version } from "./version.ts"

interface Slot {
  version: Version
  /** Made when the program first asks for the pipeline. */
  handle: Any | undefined
}

/** How many removed pipelines keep their state for the day that they come back. */
const maxRemoved = 100

export class Pipelines implements Existing {
  readonly slots = new Map<string, Slot>()
  budgets: ReadonlyMap<string, SharedBudget> = new Map()
  config: PipelineConfig = { pipelines: {} }
  /** The observer of the latest call, for a registry whose own Layer was given none. */
  observer: Observer | undefined
  private readonly removed = new Map<string, Slot>()
  private committing = false
  commits = 0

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
  commit({ accounts, budgets, config, pipelines }: Prepared, call: Call): ReadonlyArray<string> {
    const changes: Array<readonly [name: string, from: Version | undefined, to: Version | undefined]> = []
    this.committing = true
    this.commits++
    try {
      for (const [budget, account] of accounts) budget.retune(account)
      for (const [name, { chain, disarmed }] of pipelines) {
        const current = this.slots.get(name)?.version
        if (current !== undefined && isSame(current.chain, chain)) continue
        const slot = this.slots.get(name) ?? this.removed.get(name)
        const version = new Version(name, slot?.version.chain.retune(chain, call) ?? chain, disarmed)
        changes.push([name, slot?.version, version])
        this.slots.set(name, Object.assign(slot ?? { handle: undefined }, { version }))
        this.removed.delete(name)
      }
      for (const [name, slot] of this.slots) {
        if (pipelines.has(name)) continue
        changes.push([name, slot.version, undefined])
        slot.version.chain.retire()
        this.slots.delete(name)
        if (this.removed.set(name, slot).size > maxRemoved) this.removed.delete(this.removed.keys().next().value!)
      }
      this.budgets = budgets
      this.config = config
    } finally {
      this.committing = false
    }
    if (call.observer !== undefined) {
      for (const [, from, to] of changes) (from ?? to)?.giveWayTo(to, call.observer)
    }
    return changes.map(([name]) => name)
  }

  /** Each call takes the version in force and keeps it to its end. Once the name is removed, the last one serves. */
  private follower(name: string, first: Slot): Core {
    let slot = first
    const current = (): Version => (slot = this.slots.get(name) ?? this.removed.get(name) ?? slot).version
    return {
      kind: "pipeline",
      name,
      options: {},
      get parts() {
        return current().core.parts
      },
      atRest: (time) => current().core.atRest(time),
      link: (next, pipeline) => {
        const through = following(next, pipeline)
        const step: Step = (call) => {
          if (this.committing) return this.settled(() => step(call))
          const version = current()
          const { observer } = call
          if (observer === undefined) return through(version.core, call)
          this.observer = observer
          // A call that outlives its version brings the gauges of that version back.
          return whenDone(through(version.core, call), () => {
            const latest = this.slots.get(name)?.version
            if (latest !== version) version.giveWayTo(latest, observer)
          })
        }
        return step
      }
    }
  }
}

const isSame = (a: Chain, b: Chain): boolean =>
  a.links.length === b.links.length && a.links.every((link, index) => link === b.links[index])
