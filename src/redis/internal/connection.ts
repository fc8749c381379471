/** Runs scripts within a time limit, and knows whether Redis is up. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Redis from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import { type Call, outsideCall } from "../../kernel/call.ts"
import type { Observer } from "../../kernel/observer.ts"
import { tell } from "../../kernel/report.ts"
import { now } from "../../kernel/time.ts"
import { keyOf } from "./keys.ts"
import { type Argument, Evaluator, type Reply, type Script, script } from "./script.ts"
import { Watchdog } from "./watchdog.ts"

export interface Request {
  readonly script: Script
  readonly keys: ReadonlyArray<string>
  readonly args: ReadonlyArray<Argument>
  /** For what is better late than never, such as giving a lease back. After an outage it is tried once more. */
  readonly evenIfLate?: boolean
}

/** Called once, with `undefined` if Redis is down. */
export type Done = (reply: Reply | undefined) => void

// It writes, so that a server that is read-only or out of memory does not count as recovered.
const ping = script(`
redis.call('SET', KEYS[1], '', 'PX', 1000)
return {micros, 1}`)

export class Connection {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly timeout: number
  /** A new object for each outage. */
  outage: { readonly cause: unknown } | undefined = undefined
  recoveredAt = -Infinity
  private readonly evaluator: Evaluator
  private readonly pingKey: string
  private readonly watchdog: Watchdog
  /** Redis's time minus ours, too high by at most one round trip. */
  private offset: number | undefined = undefined
  /** Each gives back what was held or asked for when the outage began, which bounds them. */
  private readonly owed: Array<Request> = []
  private pinging = false
  private lastObserver: Observer | undefined = undefined
  private closed = false

  constructor(redis: Redis.Redis["Service"], context: Context.Context<never>, prefix: string, timeout: number) {
    this.evaluator = new Evaluator(redis)
    this.context = context
    this.clock = Context.get(context, Clock.Clock)
    this.timeout = timeout
    this.watchdog = new Watchdog(context, this.clock)
    this.pingKey = keyOf(prefix, "ping", { name: "ping", partition: [] })
  }

  /** An outage is reported to those who watch the calls, who need not be those who watched the store being built. */
  notice(call: Call): void {
    this.lastObserver = call.observer ?? this.lastObserver
  }

  send(request: Request, done: Done): void {
    const answered = request.evenIfLate ? this.owing(request, done) : done
    if (this.outage === undefined) this.attempt(request, answered)
    else answered(undefined)
  }

  request(request: Request): Effect.Effect<Reply | undefined> {
    return Effect.callback((resume) => this.send(request, (reply) => resume(Effect.succeed(reply))))
  }

  /** Asks whether Redis is there, and ends an outage if so. */
  check(done: () => void = () => {}): void {
    if (this.pinging || this.closed) return done()
    this.pinging = true
    this.attempt({ script: ping, keys: [this.pingKey], args: [], evenIfLate: true }, (reply) => {
      this.pinging = false
      if (reply !== undefined && this.outage !== undefined && !this.closed) {
        this.outage = undefined
        this.recoveredAt = now(this.clock)
        for (const request of this.owed.splice(0)) this.attempt(request, () => {})
        this.announce({ _tag: "StoreRecovered" })
      }
      done()
    })
  }

  /** Lets what is under way finish, such as the return of the last leases. After that the store is down for good. */
  close(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.closed = true
      this.outage ??= { cause: new Error("The store's Scope has closed") }
      return this.watchdog.close()
    })
  }

  private owing(request: Request, done: Done): Done {
    return (reply) => {
      if (reply === undefined) this.owed.push(request)
      done(reply)
    }
  }

  private attempt(request: Request, done: Done): void {
    const start = now(this.clock)
    const fiber = Effect.runForkWith(this.context)(this.evaluate(request, start, start + this.timeout))
    const watched = this.watchdog.watch(fiber, start + this.timeout)
    fiber.addObserver((exit) => {
      this.watchdog.forget(watched)
      if (exit._tag === "Success") return done(exit.value)
      const late = Cause.hasInterruptsOnly(exit.cause)
      this.fail(
        late ? new Cause.TimeoutError(`Redis did not answer within ${this.timeout} ms`) : Cause.squash(exit.cause)
      )
      done(undefined)
    })
  }

  private evaluate(request: Request, sent: number, deadline: number): Effect.Effect<Reply, Redis.RedisError> {
    const onServer = request.evenIfLate || this.offset === undefined ? 0 : Math.ceil(deadline + this.offset)
    return Effect.flatMap(this.evaluator.run(request.script, request.keys, onServer, request.args), (reply) => {
      this.offset = reply[0] / 1000 - sent
      // Too late by Redis's clock, yet we are still waiting: that clock has jumped, and the script did nothing.
      return reply.length === 1 ? this.evaluate(request, now(this.clock), deadline) : Effect.succeed(reply)
    })
  }

  private fail(cause: unknown): void {
    if (this.outage !== undefined) return
    this.outage = { cause }
    this.announce({ _tag: "StoreDown", cause })
  }

  private announce(fields: Parameters<typeof tell>[2]): void {
    const told = outsideCall((call) =>
      Effect.sync(() =>
        tell({ ...call, observer: this.lastObserver ?? call.observer }, { strategy: "redisStore" }, fields)
      )
    )
    Effect.runForkWith(this.context)(told)
  }
}

export const connect = (prefix: string, timeout: number): Effect.Effect<Connection, never, Redis.Redis | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = new Connection(yield* Redis.Redis, yield* Effect.context(), prefix, timeout)
    yield* Effect.addFinalizer(() => connection.close())
    yield* Effect.callback<void>((resume) => connection.check(() => resume(Effect.void)))
    return connection
  })
