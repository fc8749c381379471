/** What the status page has heard of: the pipelines in use, and what has happened to them. Their state is read only when somebody looks. */
import type * as Clock from "effect/Clock"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import { boundedKey } from "../../kernel/strategy/boundedKey.ts"
import { type InUse, type Observed, type Observer, type Readable, silent } from "../../kernel/call/observer.ts"
import { statusOf } from "../../kernel/call/results.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { isLocalRejection } from "../../kernel/errors/wire.ts"
import { failureOf, isEnd } from "../../kernel/outcome/outcome.ts"
import { type Core, coreOf } from "../../kernel/strategy/core.ts"
import { storeSource } from "../../kernel/strategy/store.ts"
import { CallHistory, EventHistory } from "./history.ts"
import type { KeyNames } from "./keys.ts"
import type { Ending } from "./status.ts"

export type Loggers = ReadonlySet<Logger.Logger<unknown, unknown>>

export interface Entry {
  readonly id: number
  readonly name: string
  /** The page must not keep alive what the program has dropped. */
  readonly subject: WeakRef<InUse | Core>
  readonly calls: CallHistory
  /** Those of its latest call, so that an action is reported where its calls are. */
  observer: Observer | undefined
  readonly clock: Clock.Clock
  readonly loggers: Loggers | undefined
}

const mostEntries = 500

/** A pipeline that is built for each call must not push out all others. */
const mostNamesakes = 10

/** An HTTP client gives these to its caller as results, but with an expired key no call gets what it came for. */
const denials = [401, 402, 403]

const endingOf = ({ from }: InUse, { results }: Observed, exit: Exit.Exit<unknown, unknown>): Ending | undefined => {
  if (exit._tag === "Success") {
    if (results?.hasFailed(exit.value) || (from === "http" && denials.includes(statusOf(exit.value)!))) return "failed"
    return results?.degraded ? "substituted" : "succeeded"
  }
  if (isEnd(exit.cause)) return "succeeded"
  if (exit.cause.reasons.every(({ _tag }) => _tag === "Interrupt")) return undefined
  return isLocalRejection(failureOf(exit.cause)?.error) ? "rejected" : "failed"
}

const isCore = (strategy: Readable): strategy is Core => "link" in strategy

export const isPipeline = (subject: InUse | Core): subject is InUse => "from" in subject

export const partsOf = (subject: InUse | Core): ReadonlyArray<Core> =>
  isPipeline(subject) ? subject.parts.map(coreOf) : [subject]

export class Board {
  readonly entries = new Map<number, Entry>()
  readonly events = new EventHistory()
  registry: Readable | undefined = undefined
  store: Readable | undefined = undefined
  private readonly bySubject = new WeakMap<object, Entry>()
  /** How often a circuit has left the closed state or come back to it. */
  circuitChanges = 0
  /** They start by chance, so that an id from before a restart, or from another process, names nothing. */
  private ids = Math.floor(Math.random() * 1e9)
  readonly names: KeyNames

  constructor(names: KeyNames) {
    this.names = names
  }

  readonly observer: Observer = {
    ...silent,
    event: (event, { clock }, host = event.source) => {
      if ("to" in event && (event.from === "Closed" || event.to === "Closed")) this.circuitChanges++
      this.events.add(event, host, clock.currentTimeMillisUnsafe(), (key) => this.names.labelOf(boundedKey(key)))
    },
    watch: (source, strategy, call) => {
      if (source.pipeline === undefined) this.noteLone(source, strategy, call)
    },
    inUse: (pipeline, call, removed) => {
      const entry = this.note(pipeline, call)
      if (removed) this.forget(entry)
    },
    ended: (pipeline, call, exit) => {
      const ending = endingOf(pipeline, call, exit)
      if (ending !== undefined)
        this.bySubject.get(pipeline)?.calls.add(ending, exit, call.clock.currentTimeMillisUnsafe())
    }
  }

  /** A name that several pipelines have names none. */
  find(pipeline: number | string): Entry | undefined {
    if (typeof pipeline === "number") return this.entries.get(pipeline)
    const named = [...this.entries.values()].filter(({ name, subject }) => name === pipeline && subject.deref())
    return named.length === 1 ? named[0] : undefined
  }

  forget({ id, subject }: Entry): void {
    this.entries.delete(id)
    this.bySubject.delete(subject.deref() ?? this)
  }

  private noteLone(source: Source, strategy: Readable, call: Observed): void {
    if (source.strategy === storeSource.strategy && !isCore(strategy)) this.store = strategy
    else if (isCore(strategy)) this.note(strategy, call)
    else if (strategy.configuration !== undefined) this.registry = strategy
  }

  private note(subject: InUse | Core, { clock, observer }: Observed): Entry {
    const known = this.bySubject.get(subject)
    if (known !== undefined) {
      known.observer = observer
      return known
    }
    const all = [...this.entries.values()]
    const namesakes = all.filter(({ name }) => name === subject.name)
    if (namesakes.length >= mostNamesakes) this.forget(namesakes[0]!)
    else if (all.length >= mostEntries) this.forget(all[0]!)
    const entry = {
      id: ++this.ids,
      name: subject.name,
      subject: new WeakRef(subject),
      calls: new CallHistory(),
      observer,
      clock,
      loggers: Fiber.getCurrent()?.getRef(Logger.CurrentLoggers)
    }
    this.entries.set(entry.id, entry)
    this.bySubject.set(subject, entry)
    return entry
  }
}
