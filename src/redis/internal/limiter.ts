/**
 * A rate limiter's permits in Redis, with a copy of their states as last heard. Others seldom do anything but take more, so
 * what the copy refuses needs no round trip, and its waits and forecasts serve as they are.
 */
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { instant } from "../../algorithms/instant.ts"
import type { Rule, States } from "../../algorithms/limitStates.ts"
import type { Call } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { invalid } from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Answer, mustAsk, type Remote } from "../../kernel/semaphore/permits.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { type LimiterStore, MemoryLimits, type Usage, usageOf } from "../../strategies/rateLimiter/store.ts"
import type { Member } from "./census.ts"
import { Channel } from "./channel.ts"
import { Fleet } from "./fleet.ts"
import { goingOnFrom, tighterOfEachPair, withShares } from "./limiterInOutage.ts"
import { decide, resetLimits, statesFrom, textOfRules } from "./limiterScript.ts"
import type { Upkeep } from "./pollList.ts"
import type { Argument, Reply } from "./script.ts"

interface Decision {
  readonly clock: Clock.Clock | undefined
  readonly cost: Argument
  /** With `undefined` if Redis is down. */
  readonly done: (granted: boolean | undefined) => void
}

const largestBatch = 500

/** Another process may refund permits or reset the limit, so a refusal by the copy holds no longer than this. */
const copyTrustedFor = 1000

export class SharedLimits implements LimiterStore, Member, Upkeep {
  readonly kind = "limiter"
  readonly name: string
  private readonly fleet: Fleet
  readonly channel: Channel
  private readonly keys: ReadonlyArray<string>
  private copy: MemoryLimits
  private rulesAsText: string
  private batch: { readonly decisions: Array<Decision>; readonly args: Array<Argument> } | undefined = undefined
  private standIn: MemoryLimits | undefined = undefined
  /** The share that the stand-in holds. */
  private share = 1
  /** Whether Redis has answered since the stand-in was last used. */
  private hasNews = false
  /** The latest answer, until its states are needed. A call within `spare`, the permits that it left, needs none. */
  private unread: Reply | undefined = undefined
  private spare = 0
  /** Whether a reset has yet to reach Redis. */
  private owesReset = false
  private heardAt = -Infinity
  /** Our time minus Redis's, by the quickest answer. By a slow one, permits would seem to come back later than a caller was told. */
  private lag = Infinity

  readonly remote: Remote<number> = {
    ask: (call, done) =>
      this.ask({
        clock: call.clock,
        cost: call.cost,
        done: (granted) => done(granted === undefined ? this.takeInOutage(call) : granted ? now(call.clock) : undefined)
      }),
    room: (call) => Math.min(...usageOf(this.rules, this.states, now(call.clock)).map(({ available }) => available))
  }

  constructor(fleet: Fleet, address: Address, rules: ReadonlyArray<Rule>, time: number) {
    const custom = rules.find(({ algorithm }) => typeof algorithm !== "string")
    if (custom) throw invalid("RateLimiter", "algorithm", custom.algorithm, "a built-in one, since `store` is given")
    this.fleet = fleet
    this.channel = new Channel(fleet, "limiter", address)
    this.keys = [this.channel.key]
    this.copy = new MemoryLimits(rules, time)
    this.rulesAsText = textOfRules(rules)
    this.name = address.name
    fleet.census.note(this)
  }

  get rules(): ReadonlyArray<Rule> {
    return this.deciding().rules
  }

  get states(): States {
    return this.deciding().states
  }

  /** In an outage, a call that costs more than the share leaves it in debt. */
  capacity(): number {
    return this.copy.capacity()
  }

  take(call: Call): Answer<number> | typeof mustAsk {
    this.fleet.connection.notice(call)
    this.fleet.census.note(this)
    if (this.channel.outage !== undefined) return this.takeInOutage(call)
    if (call.cost === 0) return now(call.clock)
    if (call.cost <= this.spare) return mustAsk
    const time = now(call.clock)
    return this.waitFor(call, time) === 0 || this.trustedFor(time) < instant ? mustAsk : undefined
  }

  trustedFor(time: number): number {
    return this.isLocal ? copyTrustedFor : this.heardAt + copyTrustedFor - time
  }

  waitFor(call: Call, time: number): number {
    return this.deciding().waitFor(call, time)
  }

  giveBack(takenAt: number, call: Call): void {
    if (call.cost === 0) return
    if (this.channel.outage !== undefined) return this.local().giveBack(takenAt, call)
    this.heard().giveBack(takenAt, call)
    const age = Math.floor(1000 * Math.max(0, now(call.clock) - takenAt))
    this.send({ clock: call.clock, cost: `${call.cost} ${age}`, done: () => {} }, false)
  }

  charge(call: Call): void {
    if (this.channel.outage !== undefined) return this.local().charge(call)
    this.heard().charge(call)
    this.spare = 0
    this.ask({ clock: call.clock, cost: `!${call.cost}`, done: () => {} })
  }

  reset(call: Call, source: Source): Effect.Effect<void, unknown> {
    return Effect.flatMap(this.channel.request({ script: resetLimits, keys: this.keys, args: [] }), (reply) => {
      this.unread = undefined
      this.owesReset = false
      const here = Effect.andThen(this.copy.reset(call), this.local().reset(call))
      if (reply !== undefined) return here
      return this.channel.orLocal(
        source,
        Effect.map(here, () => this.resetLater())
      )
    })
  }

  private resetLater(): void {
    this.owesReset = true
    this.fleet.inTurn.enrol(this)
  }

  keepUp(): boolean {
    if (!this.owesReset || this.channel.outage !== undefined) return this.owesReset
    this.owesReset = false
    this.channel.send({ script: resetLimits, keys: this.keys, args: [] }, (reply) =>
      reply === undefined ? this.resetLater() : this.tell(0)
    )
    return this.owesReset
  }

  usage(call: Call, source: Source, asLastHeard: boolean): Effect.Effect<ReadonlyArray<Usage>, unknown> {
    if (asLastHeard && this.heardAt > -Infinity && this.channel.outage === undefined) return this.heard().usage(call)
    return Effect.callback((resume) => {
      const done = (granted: boolean | undefined): void =>
        resume(
          granted === undefined
            ? this.channel.orLocal(source, Effect.map(this.local().usage(call), tighterOfEachPair))
            : this.heard().usage(call)
        )
      this.ask({ clock: call.clock, cost: 0, done })
    })
  }

  configure(rules: ReadonlyArray<Rule>, time: number): void {
    this.local().configure(withShares(rules, this.share), time)
    // The past has paid a debt at the old rate.
    this.tell("!0")
    this.rulesAsText = textOfRules(rules)
    this.unread = undefined
    this.spare = 0
    // What the copy would refuse under the new limits is not certain, so Redis is asked afresh.
    this.copy = new MemoryLimits(rules, time)
    // A slower refill needs the key for longer, also if no call comes.
    this.tell("!0")
    this.fleet.census.note(this)
  }

  /** The shared state outlives this instance, but in an outage a new one could not read it. */
  atRest(time: number): boolean {
    return !this.owesReset && ((this.isLocal ? this.local() : this.standIn)?.atRest(time) ?? true)
  }

  /** While Redis answers, even a spent stand-in is no reason to turn a new key away. */
  loss(time: number, cost: number): number {
    return this.isLocal ? this.local().loss(time, cost) : Math.min(1, this.standIn?.loss(time, cost) ?? 0)
  }

  catchUp(time: number): void {
    if (this.heardAt < time && this.channel.outage === undefined) this.tell(0)
  }

  private tell(cost: Argument): void {
    this.send({ clock: undefined, cost, done: () => {} }, false)
  }

  private get isLocal(): boolean {
    return this.channel.outage !== undefined && this.fleet.settings.onOutage === "local"
  }

  private deciding(): MemoryLimits {
    return this.isLocal ? this.local() : this.heard()
  }

  private heard(): MemoryLimits {
    const { copy, lag, unread } = this
    if (unread !== undefined) copy.states = statesFrom(copy.rules, String(unread[3]), lag)
    this.unread = undefined
    return copy
  }

  private local(): MemoryLimits {
    const [{ rules }, { time }, share] = [this.copy, this.fleet, this.fleet.census.shareOf(this)]
    const standIn = (this.standIn ??= new MemoryLimits(withShares(rules, this.share), time))
    if (share !== this.share) standIn.configure(withShares(rules, share), time)
    this.share = share
    if (this.hasNews) standIn.states = goingOnFrom(this.heard(), standIn.states, share, time)
    this.hasNews = false
    return standIn
  }

  private takeInOutage(call: Call): Answer<number> {
    const { onOutage } = this.fleet.settings
    return onOutage === "local"
      ? this.local().take(call)
      : onOutage === "allow"
        ? now(call.clock)
        : this.channel.refusal
  }

  /** Decisions that are asked for together go in one request, in their order. */
  private ask(decision: Decision): void {
    const { batch } = this
    if (batch === undefined || batch.decisions.length >= largestBatch) return this.send(decision, true)
    batch.decisions.push(decision)
    batch.args.push(decision.cost)
  }

  private send(first: Decision, open: boolean): void {
    const { rules } = this.copy
    const [decisions, args] = [[first], [this.rulesAsText, first.cost]]
    this.batch = open ? { decisions, args } : undefined
    const time = (): number => (first.clock === undefined ? this.fleet.time : now(first.clock))
    const askedAt = time()
    const onSent = (): void => (this.batch = undefined)
    this.channel.send({ script: decide, keys: this.keys, args, onSent }, (reply) => {
      if (reply === undefined) return decisions.forEach(({ done }) => done(undefined))
      this.heardAt = time()
      // Redis read its clock between the two moments, however either clock has moved.
      this.lag = Math.max(askedAt - reply[0] / 1000, Math.min(this.lag, this.heardAt - reply[0] / 1000))
      if (rules === this.copy.rules) {
        this.unread = reply
        this.spare = Number(reply[2])
        this.hasNews = true
      }
      decisions.forEach(({ done }, index) => done(String(reply[1])[index] === "1"))
    })
  }
}
