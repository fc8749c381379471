/**
 * Loads that callers share. A key's loads go on for as long as anyone waits for that key, and the first value serves all.
 * There can be several, since a load that its starter has given up on may hang, and so takes no new waiters.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { holding, Holdings } from "../../kernel/call/enclosing.ts"
import { rejectionIn } from "../../kernel/errors/classification.ts"
import { failureOf, matches } from "../../kernel/outcome/outcome.ts"
import { forkDetached } from "../../kernel/runtime/fibers.ts"
import { waitingForOthers } from "../../kernel/runtime/workerd.ts"
import { type EntryId, EntryMap } from "./entryId.ts"

export interface Loaded {
  readonly value: unknown
  /** It is a substitute or a failed result, which no cache may keep. */
  readonly degraded: boolean
  /** Only the caller who started the load may have it. */
  readonly isReadOnce: boolean
}

type Loading = Effect.Effect<Loaded, unknown>
type Waiter = (exit: Exit.Exit<Loaded, unknown>, from: Load) => void

export interface Load {
  readonly id: EntryId
  /** The key's loads, oldest first, this one among them while it runs. */
  readonly group: Array<Load>
  readonly waiters: Set<Waiter>
  open: boolean
  fiber: Fiber.Fiber<Loaded, unknown> | undefined
}

/** Of a key's loads that nobody waits for, the oldest go on, in case they are only slow. */
const mostSpare = 2

const isOwnQuota = (error: unknown): boolean => matches(["RateLimiterRejected", "BulkheadRejected"], rejectionIn(error))

/**
 * Whether a failure may be about the caller who started the load, so that the others had better try their own work: it
 * interrupted itself, met that caller's quota, or came after that caller had left and released what it held.
 */
const isStartersOwn = (load: Load, cause: Cause.Cause<unknown>): boolean =>
  !load.open || Cause.hasInterruptsOnly(cause) || isOwnQuota(failureOf(cause)?.error)

export class Loads {
  private readonly groups = new EntryMap<Array<Load>>()

  get size(): number {
    return this.groups.size
  }

  has(id: EntryId): boolean {
    return this.groups.get(id) !== undefined
  }

  /** Whether a load of this key is asking for it, and so would wait for itself. */
  isAskingItself(id: EntryId, context: Context.Context<never>): boolean {
    const group = this.groups.get(id)
    return group !== undefined && Context.get(context, Holdings).includes(group)
  }

  /** Whether its result may still be stored. */
  isCurrent({ group, id }: Load): boolean {
    return this.groups.get(id) === group
  }

  /** Lets the loads of a key, or of all, finish for those who wait, but for nobody else. */
  disown(key: string | undefined): void {
    for (const [first] of this.groups.valuesOf(key)) this.groups.delete(first!.id)
  }

  /** Joins the entry's load, or starts `run` as one. It gives nothing where the value is for another caller alone. */
  share(id: EntryId, run: (load: Load) => Loading): Effect.Effect<Loaded | undefined, unknown> {
    return Effect.callback((own) => {
      const resume = waitingForOthers(own, () => {})
      const group = this.groups.get(id) ?? []
      const joined = group.find(({ open }) => open)
      const load = joined ?? { id, group, waiters: new Set(), open: true, fiber: undefined }
      const waiter: Waiter = (exit, from) => {
        if (exit._tag === "Failure")
          return resume(joined && isStartersOwn(load, exit.cause) ? this.share(id, run) : exit)
        resume(exit.value.isReadOnce && (joined || from !== load) ? Effect.undefined : exit)
      }
      load.waiters.add(waiter)
      if (joined === undefined) this.start(load, run)
      return Effect.suspend(() => {
        load.waiters.delete(waiter)
        load.open &&= joined !== undefined
        resume(Effect.undefined)
        return Fiber.interruptAll(this.unwanted(load))
      })
    })
  }

  private start(load: Load, run: (load: Load) => Loading): void {
    const { group } = load
    this.groups.set(load.id, group)
    group.push(load)
    const { context } = Fiber.getCurrent()!
    load.fiber = forkDetached(
      holding(context, group),
      Effect.suspend(() => run(load))
    )
    load.fiber.addObserver((exit) => {
      if (!group.includes(load)) return
      const ended = exit._tag === "Success" ? group.splice(0) : group.splice(group.indexOf(load), 1)
      for (const fiber of [...ended.map((each) => each.fiber), ...this.unwanted(load)]) fiber?.interruptUnsafe()
      for (const { waiters } of ended) for (const waiter of waiters) waiter(exit, load)
    })
  }

  /** Takes the loads that are of no more use out of the group. */
  private unwanted(load: Load): Array<Fiber.Fiber<unknown, unknown>> {
    const { group } = load
    const spare = group.filter(({ waiters }) => waiters.size === 0)
    const unwanted = spare.length === group.length ? spare : spare.slice(mostSpare)
    for (const each of unwanted) group.splice(group.indexOf(each), 1)
    if (group.length === 0 && this.isCurrent(load)) this.groups.delete(load.id)
    return unwanted.flatMap(({ fiber }) => fiber ?? [])
  }
}
