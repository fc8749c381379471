/** Where a rate limiter's permits are counted. */
import * as Effect from "effect/Effect"
import * as MutableRef from "effect/MutableRef"
import * as Ref from "effect/Ref"
import {
  availableIn,
  capacityOf,
  carryStates,
  initialStates,
  refund,
  type Rule,
  type States,
  take,
  usedIn,
  waitFor
} from "../../algorithms/limitStates.ts"
import type { Call } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { PermitStore } from "../../kernel/semaphore/permits.ts"
import type { Address } from "../../kernel/strategy/store.ts"

export interface Usage {
  readonly limit: number
  readonly window: number
  readonly available: number
  readonly resetAfter: number
  /** The time until one more whole permit is available, or 0 if all are. */
  readonly moreAfter: number
}

/** A grant is the time at which the permits were taken. */
export interface LimiterStore extends PermitStore<number> {
  /** The rules that decide now, and their states as far as they are known here. */
  readonly rules: ReadonlyArray<Rule>
  readonly states: States
  /** The figures of each limit, as they are now, or without a round trip `asLastHeard`. */
  usage(call: Call, source: Source, asLastHeard: boolean): Effect.Effect<ReadonlyArray<Usage>, unknown>
  /** Takes the call's cost whether or not it is available. */
  charge(call: Call): void
  /** Gives all permits back. */
  reset(call: Call, source: Source): Effect.Effect<void, unknown>
  /** What is used stays used. */
  configure(rules: ReadonlyArray<Rule>, time: number): void
  /** Whether nothing would be lost with it. */
  atRest(time: number): boolean
  /** As a core's `loss`. A limit that has no room for `cost` is spent, and must be kept. */
  loss(time: number, cost: number): number
}

/** What a shared store offers a rate limiter. */
export interface LimiterBackend {
  rateLimiter(address: Address, rules: ReadonlyArray<Rule>, time: number): LimiterStore
}

/** Rounding must not cost a permit. */
export const wholePermits = (amount: number): number => Math.floor(amount + 1e-9)

export const usageOf = (rules: ReadonlyArray<Rule>, states: States, time: number): ReadonlyArray<Usage> =>
  rules.map((rule, i) => {
    const available = availableIn(rule, states[i], time)
    return {
      limit: rule.limit,
      window: rule.window,
      available,
      resetAfter: waitFor([rule], [states[i]], time, capacityOf([rule])),
      moreAfter: waitFor([rule], [states[i]], time, wholePermits(available) + 1)
    }
  })

export class MemoryLimits implements LimiterStore {
  rules: ReadonlyArray<Rule>
  private resetAt: number | undefined = undefined
  private readonly ref: Ref.Ref<States>

  constructor(rules: ReadonlyArray<Rule>, time: number) {
    this.rules = rules
    this.ref = Ref.makeUnsafe(initialStates(rules, time))
  }

  get states(): States {
    return Ref.getUnsafe(this.ref)
  }

  set states(states: States) {
    MutableRef.set(this.ref.ref, states)
  }

  capacity(): number {
    return capacityOf(this.rules)
  }

  take(call: Call): number | undefined {
    const time = now(call.clock)
    if (this.waitFor(call, time) !== 0) return undefined
    this.states = take(this.rules, this.states, time, call.cost)
    return time
  }

  waitFor({ cost }: Call, time: number): number {
    return waitFor(this.rules, this.states, time, cost)
  }

  giveBack(takenAt: number, { clock, cost }: Call): void {
    if (takenAt < (this.resetAt ?? -Infinity)) return
    this.states = refund(this.rules, this.states, now(clock), cost, takenAt)
  }

  charge({ clock, cost }: Call): void {
    this.states = take(this.rules, this.states, now(clock), cost)
  }

  reset(call: Call): Effect.Effect<void> {
    return Effect.sync(() => {
      this.resetAt = now(call.clock)
      this.states = initialStates(this.rules, this.resetAt)
    })
  }

  usage(call: Call): Effect.Effect<ReadonlyArray<Usage>> {
    return Effect.succeed(usageOf(this.rules, this.states, now(call.clock)))
  }

  configure(rules: ReadonlyArray<Rule>, time: number): void {
    this.states = carryStates(this.rules, this.states, rules, time)
    this.rules = rules
  }

  atRest(time: number): boolean {
    return this.rules.every((rule, i) => usedIn(rule, this.states[i], time) <= 0)
  }

  loss(time: number, cost: number): number {
    const { rules, states } = this
    if (waitFor(rules, states, time, cost) > 0) return Infinity
    return rules.reduce((most, rule, i) => Math.max(most, usedIn(rule, states[i], time) / capacityOf([rule])), 0)
  }
}
