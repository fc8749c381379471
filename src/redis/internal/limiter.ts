/**
 * A rate limiter whose permits come from Redis. Its own states are a copy of Redis's, as last heard. Others can only
 * have taken more since, so what the copy refuses needs no round trip, and its waits and forecasts serve as they are.
 */
import * as Effect from "effect/Effect"
import * as MutableRef from "effect/MutableRef"
import type { Call, Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import { invalid } from "../../core/internal/options.ts"
import { now } from "../../core/internal/time.ts"
import { Pass, type Waiter } from "../../strategies/internal/gate.ts"
import { Limiter } from "../../strategies/internal/limiter.ts"
import type { LimiterSettings } from "../../strategies/internal/limiterOptions.ts"
import { initialStates, type States } from "../../strategies/internal/limiterStates.ts"
import type { Address } from "../../strategies/internal/store.ts"
import type { Stats } from "../../strategies/RateLimiter.ts"
import { Admission, type Answer } from "./admission.ts"
import type { Fleet } from "./fleet.ts"
import { argumentsFor, decide, statesFrom } from "./limiterScript.ts"
import { LocalLimiter } from "./localLimiter.ts"
import type { Argument } from "./script.ts"

interface Decision {
  readonly call: Call
  readonly done: (answer: Answer<true>) => void
}

const largestBatch = 500

export class SharedLimiter extends Limiter {
  private readonly fleet: Fleet
  private readonly keys: ReadonlyArray<string>
  private readonly admission: Admission<true>
  private rules: ReadonlyArray<Argument>
  private batch: Array<Decision> | undefined = undefined
  private standIn: LocalLimiter | undefined = undefined
  /** Whether Redis has answered since the stand-in was last used. */
  private hasNews = false
  /** The latest answer, until its states are needed. A call within `spare`, the permits that it left, needs none. */
  private unread: (() => States) | undefined = undefined
  private spare = 0

  constructor(fleet: Fleet, address: Address, options: LimiterSettings, time: number) {
    const custom = options.limits.find(({ algorithm }) => typeof algorithm !== "string")
    if (custom) throw invalid("RateLimiter", "algorithm", custom.algorithm, "a built-in one, since `store` is given")
    super(address.name, options, time)
    this.fleet = fleet
    this.keys = [fleet.key("limiter", address)]
    this.rules = argumentsFor(options.limits)
    this.admission = new Admission({
      ask: (call, done) => this.ask({ call, done }),
      // A permit cannot be told from the others of its window, so one that finds no taker stays spent.
      giveBack: () => {},
      waiters: () => this.queue?.inOrder(this.options.queueOrder) ?? [],
      room: (call) => this.readings(now(call.clock)).available,
      answered: () => this.drain()
    })
  }

  override link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { admission, fleet } = this
    const inOutage = fleet.standIn(source, next, (call) => this.local(call).link(next, pipeline)(call))
    return (call) => {
      fleet.connection.notice(call)
      if (fleet.connection.outage !== undefined) return inOutage(call)
      call.observer?.watch(source, this)
      const proceed: Step = () => (admission.answerFor(pass) === "down" ? inOutage(call) : next(call))
      const pass: Pass = new Pass(this, call, source, proceed)
      const worthAsking =
        call.cost > 0 && call.cost <= this.capacity() && this.queue === undefined && this.ownWait(call) === 0
      return worthAsking ? admission.askThenEnter(pass) : this.enter(pass)
    }
  }

  override stats(call: Call): Effect.Effect<Stats, unknown> {
    const heard = Effect.callback<boolean>((resume) =>
      this.ask({ call: { ...call, cost: 0 }, done: (answer) => resume(Effect.succeed(answer !== "down")) })
    )
    return Effect.flatMap(heard, (up) =>
      up ? super.stats(call) : this.fleet.orLocal(sourceOf(this, undefined), this.local(call).stats(call))
    )
  }

  override configure(settings: LimiterSettings, call: Call): void {
    this.rules = argumentsFor(settings.limits)
    this.local(call).configure(settings, call)
    this.unread = undefined
    this.spare = 0
    // What the copy would refuse under the new limits is not certain, so Redis is asked afresh.
    MutableRef.set(this.states.ref, initialStates(this.options.limits, now(call.clock)))
    super.configure(settings, call)
  }

  /** The shared state outlives this instance. */
  override atRest(time: number): boolean {
    return this.queue === undefined && (this.standIn?.atRest(time) ?? true)
  }

  override retune(fresh: Limiter, call: Call): Core {
    return fresh.options.store === this.options.store ? super.retune(fresh, call) : fresh
  }

  protected override current(): States {
    if (this.unread !== undefined) MutableRef.set(this.states.ref, this.unread())
    this.unread = undefined
    return super.current()
  }

  protected override ownWait(call: Call, time?: number): number {
    return call.cost <= this.spare ? 0 : super.ownWait(call, time)
  }

  protected override tryTake(pass: Pass): boolean {
    return pass.call.cost === 0 || this.admission.answerFor(pass) !== undefined
  }

  protected override onBlocked(next: Waiter | undefined): void {
    if (next !== undefined && this.ownWait(next.pass.call) === 0) this.admission.askForQueue()
    else super.onBlocked(next)
  }

  private local(call: Call): Limiter {
    this.standIn ??= new LocalLimiter(this.fleet, this.name, this.options, now(call.clock))
    if (this.hasNews) this.standIn.goOnFrom(this.current())
    this.hasNews = false
    return this.standIn
  }

  /** Decisions that are asked for together go in one script call, in their order. */
  private ask(decision: Decision): void {
    if (this.batch !== undefined && this.batch.length < largestBatch) {
      this.batch.push(decision)
      return
    }
    const batch = (this.batch = [decision])
    void Promise.resolve().then(() => {
      if (this.batch === batch) this.batch = undefined
      this.send(batch)
    })
  }

  private send(batch: ReadonlyArray<Decision>): void {
    const { limits } = this.options
    const args = this.rules.concat(batch.map(({ call }) => call.cost))
    this.fleet.connection.send({ script: decide, keys: this.keys, args }, (reply) => {
      if (reply === undefined) return batch.forEach(({ done }) => done("down"))
      const [micros, verdicts, spare, ...stored] = reply
      if (limits === this.options.limits) {
        const time = now(batch[0]!.call.clock)
        this.unread = () => statesFrom(limits, stored, micros, time)
        this.spare = Number(spare)
        this.hasNews = true
        this.onQueueChange(undefined)
      }
      batch.forEach(({ done }, index) => done(String(verdicts)[index] === "1" ? true : undefined))
    })
  }
}
