/** Reads the state of what the board has heard of, and acts on it. */
import * as Effect from "effect/Effect"
import { type Call, derive } from "../../kernel/call/call.ts"
import type { Observer } from "../../kernel/call/observer.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Action, andItsParts, type Core } from "../../kernel/strategy/core.ts"
import { type Board, type Entry, isPipeline, type Loggers, partsOf } from "./board.ts"
import { type KeyNames, shortened } from "./keys.ts"
import { actionsOf, flatten, instanceOf, outageOf, reachedBy, settingsOf, stateOf, troubleOf } from "./parts.ts"
import { keysPerPage, Rankings } from "./rankings.ts"
import { holds } from "./search.ts"
import type { KeyStatus, PartStatus, PipelineStatus, RecentEvent, Status } from "./status.ts"

/** A place is `"<pipeline id>.<part index>"`. */
export interface Query {
  /** Lists only the key that is this, and those whose label holds it. */
  readonly search: string
  /** A pipeline whose name holds `search` lists its other keys too, after those. */
  readonly byName: boolean
  /** Where the page of keys starts, by place. */
  readonly offsets: ReadonlyMap<string, number>
  /** Keys to give though they are not on that page. */
  readonly keep: ReadonlyArray<readonly [place: string, id: string]>
}

export interface Order {
  readonly action: Action
  /** Its name, or its `id`. */
  readonly pipeline: string | number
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

export interface Reading {
  readonly status: Omit<Status, "title" | "mayAct">
  /** Asks the shared stores about what is shown, for the next reading. */
  readonly catchUp: ReadonlyArray<Effect.Effect<unknown, unknown>>
}

/** One request's look at one pipeline. */
interface Look {
  readonly entry: Entry
  readonly call: Call
  readonly query: Query
  readonly catchUp: Array<Effect.Effect<unknown, unknown>>
}

export class View {
  private readonly board: Board
  private readonly names: KeyNames
  private readonly rankings = new Rankings()

  constructor(board: Board) {
    this.board = board
    this.names = board.names
  }

  read(outer: Call, query: Query): Reading {
    const { entries, registry, store } = this.board
    const catchUp: Look["catchUp"] = []
    const pipelines = [...entries.values()].flatMap((entry) => {
      const call = Object.assign(derive(outer), { clock: entry.clock })
      return this.pipeline({ entry, call, query, catchUp }) ?? []
    })
    const status = {
      at: outer.clock.currentTimeMillisUnsafe(),
      pipelines,
      events: this.events(),
      configuration: registry?.configuration,
      storeDown: store && store.readings?.(now(outer.clock)).storeDown === 1
    }
    return { status, catchUp }
  }

  /** `undefined` if there is no such thing, or it cannot do that. */
  target({ action, key, name, part, pipeline }: Order, outer: Call): Target | undefined {
    const entry = this.board.find(pipeline)
    const subject = entry?.subject.deref()
    const core = subject && partsOf(subject).flatMap(flatten)[part]
    if (entry === undefined || core?.name !== name) return undefined
    const found = key === undefined ? undefined : this.names.keyOf(key)
    const instance = key === undefined ? core : instanceOf(core, found)
    if (instance === undefined) return undefined
    const { clock, observer: own } = entry
    const host = { pipeline: entry.name, strategy: name }
    const observer: Observer | undefined = own && { ...own, event: (event, by) => own.event(event, by, host) }
    const call = Object.assign(derive(outer), { observer, clock, key: found })
    const steps = [...reachedBy(flatten(instance), key !== undefined)].flatMap(
      (each) => each.controls?.(call)[action] ?? []
    )
    if (steps.length === 0) return undefined
    const label = found === undefined ? {} : { key: this.labelOf(core, found) }
    return {
      labels: { action, ...host, ...label },
      loggers: entry.loggers,
      run: Effect.map(Effect.all(steps), () => this.rankings.forget(core))
    }
  }

  /** What a shared store brings from another process comes outside any call, so it knows only the name of a key's own pipeline. */
  private events(): ReadonlyArray<RecentEvent> {
    const entries = [...this.board.entries.values()]
    const listed = new Set(entries.map(({ name }) => name))
    const { recent } = this.board.events
    const isStray = ({ facts, under }: RecentEvent): boolean => "pipeline" in facts && !listed.has(under)
    if (!recent.some(isStray)) return recent
    const inside = entries.map(({ name, subject }) => {
      const held = subject.deref()
      return { name, cores: held === undefined ? [] : partsOf(held).flatMap(andItsParts) }
    })
    return recent.map((event) => {
      const hosts = isStray(event) ? inside.filter(({ cores }) => cores.some(({ name }) => name === event.under)) : []
      return hosts.length === 1 ? { ...event, under: hosts[0]!.name } : event
    })
  }

  private pipeline(look: Look): PipelineStatus | undefined {
    const { entry } = look
    const subject = entry.subject.deref()
    if (subject === undefined) {
      this.board.forget(entry)
      return undefined
    }
    const time = entry.clock.currentTimeMillisUnsafe()
    return {
      id: entry.id,
      name: entry.name,
      from: isPipeline(subject) ? subject.from : "strategy",
      parts: partsOf(subject)
        .flatMap(flatten)
        .map((core, index) => this.part(core, `${entry.id}.${index}`, look)),
      warnings: isPipeline(subject) ? subject.warnings() : [],
      calls: entry.calls.until(time),
      running: isPipeline(subject) ? subject.running : undefined,
      failures: entry.calls.failuresUntil(time)
    }
  }

  private part(core: Core, place: string, look: Look): PartStatus {
    const { call, query } = look
    const time = now(call.clock)
    const ranking = core.instances && this.rankings.of(core, time, this.board.circuitChanges)
    const state = ranking?.state ?? stateOf([core], time)
    this.noteShown([core], look)
    const part = {
      kind: core.kind,
      name: core.name,
      settings: settingsOf(core),
      inTrouble: troubleOf(state) > 0 || (ranking?.inTrouble ?? 0) > 0,
      state: { ...state, ...outageOf([core], state) },
      actions: actionsOf([core], state, call)
    }
    if (ranking === undefined) return part
    const matching = this.found(core, ranking.keys, look)
    const wanted = query.offsets.get(place) ?? 0
    const offset = wanted < matching.length ? wanted : 0
    const onPage = matching.slice(offset, offset + keysPerPage)
    const kept = query.keep
      .flatMap(([at, id]) => (at === place ? (this.names.keyOf(id) ?? []) : []))
      .filter((key) => !onPage.includes(key) && matching.includes(key))
    const rows = (keys: ReadonlyArray<string>): ReadonlyArray<KeyStatus> =>
      keys.flatMap((key) => this.key(core, key, look) ?? [])
    const keys = { matching: matching.length, inTrouble: ranking.inTrouble, offset, page: rows(onPage) }
    return { ...part, keys: kept.length === 0 ? keys : { ...keys, kept: rows(kept) } }
  }

  private found({ kind }: Core, keys: ReadonlyArray<string>, { entry, query }: Look): ReadonlyArray<string> {
    const { byName, search } = query
    if (search.trim() === "") return keys
    const hits = keys.filter((key) => (kind === "balancer" ? holds(key, search) : this.names.matches(key, search)))
    return byName && holds(entry.name, search) ? [...new Set([...hits, ...keys])] : hits
  }

  private key(keyed: Core, key: string, look: Look): KeyStatus | undefined {
    // `peek` spares a walk over all keys, but finds the overflow only while the `Keyed` is full.
    const instance = keyed.peek?.(key) ?? instanceOf(keyed, key)
    if (instance === undefined) return undefined
    const cores = flatten(instance)
    const state = stateOf(cores, now(look.call.clock))
    this.noteShown(cores, look)
    return {
      id: this.names.idOf(key),
      label: this.labelOf(keyed, key),
      inTrouble: troubleOf(state) > 0,
      state: { ...state, ...outageOf(reachedBy(cores, true), state) },
      actions: actionsOf(reachedBy(cores, true), state, look.call)
    }
  }

  private noteShown(cores: ReadonlyArray<Core>, { call, catchUp }: Look): void {
    catchUp.push(...cores.flatMap((core) => core.catchUp?.(call) ?? []))
  }

  /** A target's name is the program's own, and no caller's. */
  private labelOf({ kind }: Core, key: string): string {
    return kind === "balancer" ? shortened(key) : this.names.labelOf(key)
  }
}
