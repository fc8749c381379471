/** The shards of a store, which of them holds a key, and what is reported of their health. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Call, outsideCall } from "../../kernel/call/call.ts"
import type { Observer, Readings } from "../../kernel/call/observer.ts"
import { tell } from "../../kernel/call/report.ts"
import { log } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { storeSource } from "../../kernel/strategy/store.ts"
import { diagnosed, nameOf } from "./diagnosis.ts"
import { keyOf } from "./keys.ts"
import { Evaluator, script } from "./script.ts"
import { type Link, type Outage, type Request, type Settle, Shard } from "./shard.ts"
import { type Range, rangesIn, slotOf } from "./slots.ts"
import { errorReplyIn, type Transport } from "./transport.ts"

// It writes, so that a server that is read-only or out of memory does not count as recovered.
const ping = script(
  ["number"],
  `
call('SET', KEYS[1], '', 'PX', 1000)
return {1}`
)

/** How long the first calls wait for a client that is still connecting, unless `timeout` is longer. */
const connectTimeout = 2000

/** Errors that a successful write shows to be over. */
const refusedWrite = /^(OOM|READONLY|MISCONF|NOREPLICAS)/

/** Any other error is taken to be over when nobody has met it for this long. */
const faultForgottenAfter = 30_000

/** How often a Cluster's layout is read, and how often while a master is out. */
const layoutEvery = { usually: 10_000, inTrouble: 1000 }

const down = "The Redis store is down"

const alarming = ["StoreDown"] as const

export class Connection implements Link {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly evaluator: Evaluator
  readonly timeout: number
  mixesKeys = false
  connectingUntil = -Infinity
  isOpen = false
  /** Opens the connection, where that has to wait for its first use. */
  onFirstUse: (() => void) | undefined = undefined
  closed: Outage | undefined = undefined
  private readonly transport: Transport
  private readonly prefix: string
  /** The only one, unless Redis is a Cluster. */
  private readonly whole: Shard = new Shard(this)
  private masters = new Map<string, Shard>()
  private bySlot: ReadonlyArray<Shard> | undefined = undefined
  private isCluster: boolean | undefined = undefined
  private layoutAskedAt = -Infinity
  private layoutFailed = false
  private hasAnswered = false
  /** The latest error that Redis answered with, while it lasts. */
  private fault: { readonly cause: Error; readonly request: Request; readonly at: number } | undefined = undefined
  /** Each gives back what was held or asked for when an outage began, which bounds them. */
  private owed: Array<Request> = []
  private readonly pinging = new Set<Shard>()
  private reportedDown = false
  private lastObserver: Observer | undefined = undefined
  private toldOfClosing = false

  constructor(transport: Transport, context: Context.Context<never>, prefix: string, timeout: number) {
    this.transport = transport
    this.evaluator = new Evaluator(transport)
    this.context = context
    this.clock = Context.get(context, Clock.Clock)
    this.timeout = timeout
    this.prefix = prefix
  }

  /** Why some keys cannot be served, if that is so. */
  get trouble(): Outage | undefined {
    return this.closed ?? this.shards().find(({ outage }) => outage !== undefined)?.outage ?? this.fault
  }

  readings(): Readings {
    return { storeDown: this.trouble === undefined ? 0 : 1 }
  }

  shardFor(slot: number): Shard {
    return this.bySlot?.[slot] ?? this.whole
  }

  /** An outage is reported to those who watch the calls, who need not be those who watched the store being built. */
  notice(call: Call): void {
    this.lastObserver = call.observer ?? this.lastObserver
    call.observer?.watch(storeSource, this, call)
    call.observer?.expect(storeSource, undefined, alarming)
    if (this.closed === undefined || this.toldOfClosing) return
    this.toldOfClosing = true
    this.announce({ _tag: "StoreDown", cause: this.closed.cause }, "Error", `${down}: it is used after it was closed`)
  }

  send(slot: number, request: Request, settle: Settle): void {
    if (!this.isOpen && this.closed === undefined) this.onFirstUse?.()
    const shard = this.shardFor(slot)
    const settled: Settle = (outcome) => {
      if (outcome === undefined && request.evenIfLate && this.closed === undefined) this.owed.push(request)
      this.learnFrom(request, outcome)
      settle(outcome)
    }
    if ((this.closed ?? shard.outage) === undefined) return shard.submit(request, settled)
    request.onSent?.()
    settled(undefined)
  }

  /** Calls `done` once Redis has answered, or is known to be down. */
  open(done: () => void): void {
    this.isOpen = true
    this.connectingUntil = now(this.clock) + connectTimeout
    this.readLayout()
    this.check(this.whole, done)
  }

  /** One round of upkeep: looks for the end of each outage, and for a Cluster's new masters. */
  keepUp(time: number): void {
    if (!this.hasAnswered) this.transport.connect?.()
    const { fault, trouble } = this
    const due =
      time - this.layoutAskedAt >= layoutEvery[trouble === undefined && this.isCluster ? "usually" : "inTrouble"]
    if (due && this.isCluster !== false) this.readLayout()
    if (trouble === undefined) return
    for (const shard of this.shards()) if (shard.outage !== undefined) this.check(shard)
    if (fault === undefined) return
    if (time - fault.at >= faultForgottenAfter) this.clearFault()
    else if (refusedWrite.test(fault.cause.message)) this.check(this.shardFor(slotOf(fault.request.keys[0]!)))
  }

  /** Lets what is under way finish, such as the return of the last leases. After that the store is down for good. */
  close(reason: string): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.closed ??= { cause: new Error(reason) }
      this.connectingUntil = -Infinity
      const shards = [this.whole, ...this.masters.values()]
      const idle: Effect.Effect<void> = Effect.suspend(() =>
        shards.every(({ isIdle }) => isIdle) ? Effect.void : Effect.andThen(shortly, idle)
      )
      return Effect.map(idle, () => shards.forEach((shard) => shard.stop()))
    })
  }

  onHealthChange(): void {
    const { trouble } = this
    if (this.closed !== undefined) return
    for (const request of this.owed.splice(0)) {
      const shard = this.shardFor(slotOf(request.keys[0]!))
      if (shard.outage === undefined) shard.submit(request, () => {})
      else this.owed.push(request)
    }
    if (this.reportedDown === (trouble !== undefined)) return
    this.reportedDown = trouble !== undefined
    if (trouble === undefined) return this.announce({ _tag: "StoreRecovered" }, "Info", "The Redis store has recovered")
    const cause = diagnosed(trouble.cause, this.transport.lastError?.())
    this.announce({ _tag: "StoreDown", cause }, "Error", `${down}: ${nameOf(cause)}`)
  }

  private shards(): ReadonlyArray<Shard> {
    return this.bySlot === undefined ? [this.whole] : [...this.masters.values()]
  }

  private learnFrom(request: Request, outcome: Parameters<Settle>[0]): void {
    if (outcome === undefined) return
    // A client that was still connecting has refused the first question.
    if (!this.hasAnswered && this.layoutFailed) this.readLayout()
    this.hasAnswered = true
    this.connectingUntil = -Infinity
    const { fault } = this
    if (outcome instanceof Error) {
      // A slot that is on its way to another master is no trouble of the store's.
      if (/^TRYAGAIN|non local key/.test(outcome.message)) return
      this.fault = { cause: outcome, request, at: now(this.clock) }
      this.onHealthChange()
    } else if (fault !== undefined) {
      const same = fault.request.script === request.script && fault.request.keys[0] === request.keys[0]
      if (refusedWrite.test(fault.cause.message) ? request.script === ping : same) this.clearFault()
    }
  }

  private clearFault(): void {
    this.fault = undefined
    this.onHealthChange()
  }

  check(shard: Shard, done: () => void = () => {}): void {
    if (this.pinging.has(shard) || this.closed !== undefined) return done()
    this.pinging.add(shard)
    const request = { script: ping, keys: [this.pingKeyOf(shard)], args: [], evenIfLate: true }
    shard.submit(request, (outcome) => {
      this.pinging.delete(shard)
      this.learnFrom(request, outcome)
      if (outcome !== undefined) shard.recover()
      done()
    })
  }

  private pingKeyOf(shard: Shard): string {
    for (let n = 0; ; n++) {
      const key = keyOf(this.prefix, "ping", { name: "ping", partition: n === 0 ? [] : [String(n)] })
      if (shard === this.whole || n === 100_000 || this.shardFor(slotOf(key)) === shard) return key
    }
  }

  private readLayout(): void {
    this.layoutAskedAt = now(this.clock)
    const notCluster = (): void => {
      if (this.isCluster === undefined) [this.isCluster, this.mixesKeys] = [false, true]
    }
    const read = (reply: unknown): void => {
      const ranges = rangesIn(reply)
      if (ranges.length > 0) this.adopt(ranges)
      else notCluster()
    }
    this.transport.send(["CLUSTER", "SLOTS"], undefined, read, (error) => {
      if (errorReplyIn(error) === undefined) this.layoutFailed = true
      else notCluster()
    })
  }

  private adopt(ranges: ReadonlyArray<Range>): void {
    const masters = new Map<string, Shard>()
    const bySlot = Array<Shard>(16_384)
    for (const { from, master, to } of ranges) {
      if (!masters.has(master)) masters.set(master, this.masters.get(master) ?? new Shard(this))
      bySlot.fill(masters.get(master)!, from, to + 1)
    }
    ;[this.masters, this.bySlot, this.isCluster] = [masters, bySlot, true]
    this.onHealthChange()
  }

  /** The line is for a program that does not log its events. */
  private announce(fields: Parameters<typeof tell>[2], level: "Error" | "Info", line: string): void {
    const told = outsideCall((call) =>
      Effect.suspend(() => {
        const observer = this.lastObserver ?? call.observer
        tell({ ...call, observer }, storeSource, fields)
        return observer?.logs ? Effect.void : log(level, line)
      })
    )
    Effect.runForkWith(this.context)(told)
  }
}

/** In real time, since answers do not wait for a test's clock. */
const shortly = Effect.callback<void>((resume) => void setTimeout(() => resume(Effect.void), 1))
