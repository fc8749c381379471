/** What a balancer leaves for the Retry or Hedging around it, and finds again in the next attempt. */
import { causesOf } from "../errors/fields.ts"

/** The names of targets, by balancer. */
type Tried = ReadonlyMap<object, ReadonlySet<string>>

/** Work that forks its own successor inside a Retry would nest without end. */
const deepest = 4

/** There is one for each attempt. */
export class Trail {
  private readonly outer: Trail | undefined
  readonly depth: number
  private readonly before: Tried | undefined
  private own: Map<object, ReadonlySet<string>> | undefined = undefined
  private free: { readonly after: unknown; readonly millis: number } | undefined = undefined

  /** `outer` is of an attempt around this one, and `previous` of the attempt before it. */
  constructor(outer: Trail | undefined, previous?: Trail) {
    this.outer = outer !== undefined && outer.depth < deepest ? outer : undefined
    this.depth = (this.outer?.depth ?? 0) + 1
    this.before =
      previous?.own === undefined ? previous?.before : new Map([...(previous.before ?? []), ...previous.own])
  }

  /** The targets that earlier attempts have tried. */
  triedBefore(balancer: object): ReadonlySet<string> | undefined {
    return this.before?.get(balancer) ?? this.outer?.triedBefore(balancer)
  }

  /** Of an attempt that calls the balancer many times, only the latest call counts. */
  noteTried(balancer: object, names: ReadonlySet<string>): void {
    ;(this.own ??= new Map()).set(balancer, names)
    this.outer?.noteTried(balancer, names)
  }

  /** Whatever wait the outcome asks for, another target is free in `millis`. */
  noteFree(after: unknown, millis: number): void {
    this.free = { after, millis }
    this.outer?.noteFree(after, millis)
  }

  /** Infinity, unless the outcome is a balancer's or wraps that. */
  freeIn(outcome: unknown): number {
    const { free } = this
    return free !== undefined && [outcome, ...causesOf(outcome)].includes(free.after) ? free.millis : Infinity
  }
}
