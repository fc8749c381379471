/** Reads the state of what the board has heard of, and acts on it. */
import * as Effect from "effect/Effect"
import { type Call, derive } from "../../kernel/call/call.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Action, Core } from "../../kernel/strategy/core.ts"
import { type Board, type Entry, isPipeline, type Loggers, partsOf } from "./board.ts"
import { type KeyNames, shortened } from "./keys.ts"
import { actionsOf, flatten, reachedBy, settingsOf, stateOf, troubleOf } from "./parts.ts"
import type { PartStatus, PipelineStatus, State, Status } from "./status.ts"

export interface Query {
  /** Lists only the key that is this, and those whose label holds it. */
  readonly search: string
  /** Where the page of keys starts, by `"<pipeline id>.<part index>"`. */
  readonly offsets: ReadonlyMap<string, number>
}

export interface Order {
  readonly action: Action
  readonly pipeline: number
  readonly part: number
  /** The part's name, since a reload may have put another in its place. */
  readonly name: string
  /** The `id` of a key. */
  readonly key?: string | undefined
}

/** What an order is about, in words that may be logged. */
export interface Target {
  readonly labels: Readonly<Record<string, string>>
  /** Those of the pipeline's own program. */
  readonly loggers: Loggers | undefined
  readonly run: Effect.Effect<void, unknown>
}

const keysPerPage = 10

/** Reading more keys than this holds the process up noticeably, so it is done only now and then. */
const manyKeys = 1000
const rereadAfter = 15_000

interface Ranking {
  readonly at: number
  readonly state: State
  readonly inTrouble: number
  readonly keys: ReadonlyArray<string>
}

const instanceOf = (keyed: Core, wanted: string | undefined): Core | undefined => {
  for (const [key, instance] of keyed.instances?.() ?? []) if (key === wanted) return instance
  return undefined
}

export class View {
  private readonly board: Board
  private readonly names: KeyNames
  private readonly rankings = new WeakMap<Core, Ranking>()

  constructor(board: Board) {
    this.board = board
    this.names = board.names
  }

  status(call: Call, query: Query): Omit<Status, "title" | "mayAct"> {
    const { entries, events, registry, store } = this.board
    const pipelines = [...entries.values()].flatMap((entry) => this.pipeline(entry, call, query) ?? [])
    return {
      at: call.clock.currentTimeMillisUnsafe(),
      pipelines,
      events: events.recent,
      configuration: registry?.configuration,
      storeDown: store && store.readings?.(now(call.clock)).storeDown === 1
    }
  }

  /** `undefined` if there is no such thing, or it cannot do that. */
  target({ action, key, name, part, pipeline }: Order, outer: Call): Target | undefined {
    const entry = this.board.entries.get(pipeline)
    const subject = entry?.subject.deref()
    const core = subject && partsOf(subject).flatMap(flatten)[part]
    if (entry === undefined || core?.name !== name) return undefined
    const found = key === undefined ? undefined : this.names.keyOf(key)
    const instance = key === undefined ? core : instanceOf(core, found)
    const call = Object.assign(derive(outer), { observer: entry.observer, clock: entry.clock, key: found })
    const steps = [...reachedBy(instance === undefined ? [] : flatten(instance), key !== undefined)].flatMap(
      (each) => each.controls?.(call)[action] ?? []
    )
    if (steps.length === 0) return undefined
    this.rankings.delete(core)
    const label = found === undefined ? {} : { key: this.labelOf(core, found) }
    return {
      labels: { action, pipeline: entry.name, strategy: name, ...label },
      loggers: entry.loggers,
      run: Effect.all(steps, { discard: true })
    }
  }

  private pipeline(entry: Entry, call: Call, query: Query): PipelineStatus | undefined {
    const subject = entry.subject.deref()
    if (subject === undefined) {
      this.board.forget(entry)
      return undefined
    }
    const own = Object.assign(derive(call), { clock: entry.clock })
    return {
      id: entry.id,
      name: entry.name,
      from: isPipeline(subject) ? subject.from : "strategy",
      parts: partsOf(subject)
        .flatMap(flatten)
        .map((core, index) => this.part(core, own, query.search, query.offsets.get(`${entry.id}.${index}`) ?? 0)),
      warnings: isPipeline(subject) ? subject.warnings() : [],
      calls: entry.calls.until(entry.clock.currentTimeMillisUnsafe())
    }
  }

  private part(core: Core, call: Call, search: string, wanted: number): PartStatus {
    const time = now(call.clock)
    const ranking = core.instances && this.rank(core, time)
    const state = ranking?.state ?? stateOf([core], time)
    const { kind, name } = core
    const part = {
      kind,
      name,
      settings: settingsOf(core),
      inTrouble: troubleOf(state) > 0,
      state,
      actions: actionsOf([core], state, call)
    }
    if (ranking === undefined) return part
    const matches = (key: string): boolean =>
      kind === "balancer" ? key.includes(search) : this.names.matches(key, search)
    const matching = search === "" ? ranking.keys : ranking.keys.filter(matches)
    const offset = wanted < matching.length ? wanted : 0
    const page = matching.slice(offset, offset + keysPerPage).flatMap((key) => {
      // `peek` spares a walk over all keys, but finds the overflow only while the `Keyed` is full.
      const instance = core.peek?.(key) ?? instanceOf(core, key)
      if (instance === undefined) return []
      const cores = flatten(instance)
      const own = stateOf(cores, time)
      return {
        id: this.names.idOf(key),
        label: this.labelOf(core, key),
        inTrouble: troubleOf(own) > 0,
        state: own,
        actions: actionsOf(reachedBy(cores, true), own, call)
      }
    })
    return { ...part, keys: { matching: matching.length, inTrouble: ranking.inTrouble, offset, page } }
  }

  /** A target's name is the program's own, and no caller's. */
  private labelOf({ kind }: Core, key: string): string {
    return kind === "balancer" ? shortened(key) : this.names.labelOf(key)
  }

  private rank(keyed: Core, time: number): Ranking {
    const known = this.rankings.get(keyed)
    if (known !== undefined && time - known.at < rereadAfter) return known
    const state = stateOf([keyed], time)
    const byTrouble: Array<Array<string>> = []
    for (const [key, instance] of keyed.instances!())
      (byTrouble[troubleOf(stateOf(flatten(instance), time))] ??= []).push(key)
    const keys = byTrouble.filter(Boolean).toReversed().flat()
    const ranking = { at: time, state, inTrouble: keys.length - (byTrouble[0]?.length ?? 0), keys }
    if (keys.length > manyKeys) this.rankings.set(keyed, ranking)
    return ranking
  }
}
