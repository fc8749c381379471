/** Hedging, and the two ways in which it finds its delay. */
import * as Effect from "effect/Effect"
import { Quantile } from "../../algorithms/quantile.ts"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { attemptAfter, type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { isDraining } from "../../kernel/call/drain.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Readings } from "../../kernel/call/observer.ts"
import { eventOf, runHook } from "../../kernel/call/report.ts"
import { isPermanent } from "../../kernel/errors/classification.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { measuredAttempt } from "../../kernel/outcome/measured.ts"
import { discardingLate, isTimeout, type Outcome, performed, type Repeats } from "../../kernel/outcome/outcome.ts"
import { OwnScope } from "../../kernel/outcome/scopes.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { Budgeted, repeatsBy } from "../budget/budgeted.ts"
import { WindowAccount } from "../budget/core.ts"
import { Spending, spendingOf } from "../budget/store.ts"
import type { Given } from "./options.ts"
import { Race } from "./race.ts"

const defaultDelay = 2000

const mayPass = (error: unknown): boolean => !isPermanent(error)

export class HedgingCore extends Budgeted implements Core {
  readonly kind: string = "hedging"
  protected readonly given: Given
  protected readonly maxHedges: number
  protected readonly delay: number | ((attempt: number) => unknown)
  private readonly repeats: Repeats | undefined

  constructor(given: Given, repeats?: Repeats) {
    super(spendingOf(given.budget))
    this.repeats = repeats
    this.given = given
    this.maxHedges = given.maxHedges ?? 1
    this.delay = Options.millisOr(given.delay ?? defaultDelay)
  }

  get name(): string {
    return this.given.name ?? this.kind
  }

  get options(): object {
    return {
      ...this.given,
      name: undefined,
      maxHedges: this.maxHedges,
      delay: this.delay,
      budget: this.budget?.account.options
    }
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { maxHedges, repeats = repeatsBy({ handle: mayPass, ...this.given }, this.budget) } = this
    return (outer) => {
      const call = discardingLate(this.counted(outer, source), this.given, source)
      const scopes: Array<OwnScope> | undefined = this.given.scopePerAttempt || call.traits?.opening ? [] : undefined
      let latest: Call | undefined
      return new Race(call, {
        maxHedges,
        attempt: (attempt) => {
          const own = (latest = attemptAfter(call, "hedge", latest))
          const run = Effect.suspend(() =>
            attempt === 0 ? this.primary(own, source, next) : this.hedge(own, source, next)
          )
          return scopes === undefined ? run : (scopes[attempt] = new OwnScope()).around(run)
        },
        delayBefore: (hedge) => this.delayBefore(hedge),
        // A Retry inside has refused to resume the stream, if it fails without having tried.
        mayHedge: (after) =>
          !isDraining(call) &&
          !(after && call.traits?.opening?.resumed && !call.traits.opening.begun) &&
          this.mayHedge(after, () => repeats.pay(call, source, after)),
        handled: (exit) => repeats.handled(call, exit),
        discard: (exit, attempt) => {
          const discarded = repeats.discard(call, source, exit)
          return scopes === undefined ? discarded : Effect.andThen(discarded, scopes[attempt]!.close())
        }
      }).run()
    }
  }

  protected mayHedge(_after: Outcome | undefined, pay: () => boolean): boolean {
    return pay()
  }

  protected delayBefore(hedge: number): number {
    const { delay } = this
    return typeof delay === "number" ? delay : Options.returnedMillisOr("Hedging", "delay", delay(hedge), defaultDelay)
  }

  protected primary(call: Call, source: Source, next: Step): AnyEffect {
    return measuredAttempt(this.given, source, call, next)
  }

  protected hedge(call: Call, source: Source, next: Step): AnyEffect {
    const { action, onHedge } = this.given
    const event = eventOf<Event.Hedge>(call, source, { _tag: "Hedge", attempt: call.attempt })
    call.observer?.event(event, call)
    // An action would start a resumed stream again from the beginning.
    const step: Step =
      action === undefined || call.traits?.opening?.resumed ? next : () => performed(call, () => action(event))
    const run = Effect.suspend(() => measuredAttempt(this.given, source, call, step))
    return onHedge === undefined ? run : Effect.andThen(runHook(call, onHedge, event), run)
  }
}

/**
 * A hedge costs one credit, and one that succeeds within the delay earns more. So hedging goes on while about one in four
 * pays off. Where none does, as when hedges only lengthen a queue, each call earns a little towards another trial.
 */
const credits = { atFirst: 10, forGuesses: 3, most: 50, forWin: 4, forCall: 0.005 }

export class AdaptiveHedgingCore extends HedgingCore {
  override readonly kind = "adaptiveHedging"
  private readonly quantile: number
  private latencies: Quantile
  private credit = credits.atFirst

  constructor(given: Given) {
    super(given)
    this.quantile = given.quantile ?? 0.95
    this.latencies = new Quantile(this.quantile)
    // When latency jumps, every call passes the learnt delay for a while. Hedging them all would double the load.
    const ratio = 2 * (1 - this.quantile) * this.maxHedges
    this.budget ??= new Spending(new WindowAccount({ ratio, minPerSecond: 1, window: 10_000 }))
  }

  override get options(): object {
    return { ...super.options, quantile: this.quantile }
  }

  override readings(time: number): Readings {
    return { ...super.readings(time), hedgeDelayMillis: this.delayBefore(1) }
  }

  override retune(fresh: this): this {
    if (fresh.quantile === this.quantile) fresh.latencies = this.latencies
    fresh.credit = this.credit
    return super.retune(fresh)
  }

  override delayBefore(hedge: number): number {
    return this.latencies.value ?? super.delayBefore(hedge)
  }

  /** Only a hedge of work that is still running adds load, as after a timeout it may be. And a budget of the user's own is believed. */
  protected override mayHedge(after: Outcome | undefined, pay: () => boolean): boolean {
    const addsLoad = after === undefined || (after._tag === "Failure" && isTimeout(after.failure))
    if (!addsLoad || this.given.budget !== undefined) return pay()
    // Until the delay is learnt it is a guess, which every call may pass.
    const reserve = this.latencies.value === undefined ? credits.atFirst - credits.forGuesses : 0
    if (this.credit < reserve + 1 || !pay()) return false
    this.credit--
    return true
  }

  protected override hedge(call: Call, source: Source, next: Step): AnyEffect {
    const start = now(call.clock)
    return whenDone(super.hedge(call, source, next), (exit) => {
      if (exit._tag === "Success" && now(call.clock) - start <= this.delayBefore(1)) this.earn(credits.forWin)
    })
  }

  /** A primary that lost counts with the time it had run. Leaving it out would teach an ever shorter delay. */
  protected override primary(call: Call, source: Source, next: Step): AnyEffect {
    const start = now(call.clock)
    const delay = this.delayBefore(1)
    this.earn(credits.forCall)
    return whenDone(super.primary(call, source, next), (exit) => {
      const millis = now(call.clock) - start
      if (exit._tag === "Success" || millis >= delay) this.latencies.add(millis)
    })
  }

  private earn(credit: number): void {
    this.credit = Math.min(credits.most, this.credit + credit)
  }
}
