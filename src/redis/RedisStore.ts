/** One limit, one circuit and one cache for a whole fleet of processes. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redis from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import { outsideCall } from "../kernel/call/call.ts"
import type { StoreUnavailable } from "../kernel/errors/errors.ts"
import * as Opt from "../kernel/options.ts"
import { isolatesRequests } from "../kernel/runtime/workerd.ts"
import { type PauseBackend, type Store, StoreTypeId } from "../kernel/strategy/store.ts"
import type { BulkheadBackend } from "../strategies/bulkhead/store.ts"
import type { CacheBackend } from "../strategies/caching/store.ts"
import type { CircuitBackend } from "../strategies/circuitBreaker/store.ts"
import type { LimiterBackend } from "../strategies/rateLimiter/store.ts"
import { SharedPermits } from "./internal/bulkhead.ts"
import { sharedCache } from "./internal/cache.ts"
import { SharedCircuit } from "./internal/circuit.ts"
import { Connection } from "./internal/connection.ts"
import { Fleet, type OnOutage, roundMillis } from "./internal/fleet.ts"
import { SharedLimits } from "./internal/limiter.ts"
import { Pause } from "./internal/pause.ts"
import { type Client, isClient, throughClient, throughService, type Transport } from "./internal/transport.ts"

export type { Client, OnOutage }

export interface Options<Mode extends OnOutage = OnOutage> {
  /** Starts every key. It may hold no braces. Default `"effect-resilience"`. */
  readonly prefix?: string | undefined
  /** A server that owes answers and gives none for this long is down. Default 100 ms. */
  readonly timeout?: Duration.Input | undefined
  /** During an outage: go on in memory (the default), let every call through, or fail with `StoreUnavailable`. */
  readonly onOutage?: Mode | undefined
  /** The share of each limit that this process allows itself during a `"local"` outage. Default 1 / the processes that use it. */
  readonly localShare?: number | undefined
  /** How long a dead process keeps its bulkhead permits and probe slots, from 1 s. Default 10 s. */
  readonly lease?: Duration.Input | undefined
}

/** Give it to a rate limiter, bulkhead, breaker or cache as `{ name, store }`. */
export interface RedisStore<E = never> extends Store<E> {
  /** `false` while some or all keys cannot be served. */
  readonly available: Effect.Effect<boolean>
}

const schema = Opt.struct({
  prefix: Opt.code("a text without braces", (prefix) => typeof prefix === "string" && !/[{}]/.test(prefix)),
  timeout: Opt.period,
  onOutage: Opt.choice("local", "allow", "reject"),
  localShare: Opt.ratio,
  lease: Opt.duration({ min: 1000 })
})

/** A store that is closed by hand. */
export interface ClientStore<E = never> extends RedisStore<E> {
  /**
   * Stops the store's upkeep, once the last permits are returned. It waits up to one `lease` for the calls that hold them, and
   * then returns the rest itself. The client stays open.
   */
  close(): Promise<void>
}

type ErrorOf<Mode> = "reject" extends Mode ? StoreUnavailable : never

const fleetOn = (transport: Transport, context: Context.Context<never>, options: object): Fleet => {
  const given = Opt.validate<Options>("RedisStore", schema, options)
  const prefix = given.prefix ?? "effect-resilience"
  return new Fleet(new Connection(transport, context, prefix, Opt.millisOf(given.timeout ?? 100)), {
    prefix,
    onOutage: given.onOutage ?? "local",
    localShare: given.localShare,
    lease: Opt.millisOf(given.lease ?? 10_000)
  })
}

const storeOf = (fleet: Fleet): RedisStore => {
  const backend: LimiterBackend & BulkheadBackend & CircuitBackend & CacheBackend & PauseBackend = {
    rateLimiter: (address, rules, time) => new SharedLimits(fleet, address, rules, time),
    bulkhead: (address, limit) => new SharedPermits(fleet, address, limit),
    circuitBreaker: (address, circuit, context) => new SharedCircuit(fleet, address, circuit, context),
    cache: (address, codec) => sharedCache(fleet, address, codec),
    pause: (address) => new Pause(fleet, address)
  }
  return { [StoreTypeId]: backend, available: Effect.sync(() => fleet.connection.trouble === undefined) }
}

/**
 * A store on Effect's `Redis` service, which shares limits, circuits and caches among processes. By default keys start
 * with `effect-resilience`, a server that is silent for 100 ms is down, an outage is bridged in memory, and a lease
 * lasts 10 s. The store keeps itself up until its Scope closes, and then returns the permits that calls still hold. If
 * Redis does not answer within 2 s, it starts in an outage.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { RateLimiter } from "effect-resilience"
 * import { RedisStore } from "effect-resilience/redis"
 *
 * export const quota = Effect.gen(function* () {
 *   const store = yield* RedisStore.make({ prefix: "shop" })
 *   return yield* RateLimiter.make({ name: "prices", store, limit: 100, window: "1 minute" })
 * })
 * ```
 */
export const make = <Mode extends OnOutage = "local">(
  options: Options<Mode> = {}
): Effect.Effect<RedisStore<"reject" extends Mode ? StoreUnavailable : never>, never, Redis.Redis | Scope.Scope> =>
  Effect.gen(function* () {
    const context = yield* Effect.context()
    const fleet = fleetOn(throughService(yield* Redis.Redis, context), context, options)
    yield* outsideCall((call) => Effect.sync(() => fleet.connection.notice(call)))
    yield* Effect.addFinalizer(() => fleet.close("The store's Scope has closed"))
    const upkeep = Effect.forever(Effect.map(Effect.sleep(roundMillis), () => fleet.keepUp()))
    const start = Effect.andThen(
      Effect.callback<void>((resume) => fleet.connection.open(() => resume(Effect.void))),
      Effect.forkIn(upkeep, yield* Effect.scope)
    )
    // A Worker may set no timer and do no I/O at its top level.
    if (isolatesRequests) fleet.connection.onFirstUse = () => void Effect.runForkWith(context)(start)
    else yield* start
    return storeOf(fleet)
  })

/**
 * A store on your own client of ioredis or node-redis, for one server or a Cluster. It returns at once, whether or not
 * Redis is there, and connects a client that has not been connected. Its defaults are those of `make`. Call `close` at
 * shutdown.
 *
 * ```ts
 * import { RateLimiter } from "effect-resilience"
 * import { RedisStore } from "effect-resilience/redis"
 *
 * declare const client: RedisStore.Client
 *
 * const store = RedisStore.fromClient(client)
 * const quota = RateLimiter.make({ name: "prices", store, limit: 100, window: "1 minute" })
 * ```
 */
export const fromClient = <Mode extends OnOutage = "local">(
  client: Client,
  options: Options<Mode> = {}
): ClientStore<ErrorOf<Mode>> => {
  if (!isClient(client))
    throw Opt.invalid("RedisStore.fromClient", "the first argument", client, "a client of ioredis or node-redis")
  const fleet = fleetOn(throughClient(client), Context.empty(), options)
  let upkeep: ReturnType<typeof setInterval> | undefined
  const start = (): void => {
    fleet.connection.open(() => {})
    upkeep = setInterval(() => fleet.keepUp(), roundMillis)
    // The client's socket is what keeps a process alive.
    ;(upkeep as { unref?(): void }).unref?.()
  }
  // A Worker may set no timer and do no I/O at its top level.
  if (isolatesRequests) fleet.connection.onFirstUse = start
  else start()
  const close = async (): Promise<void> => {
    if (fleet.everyRound.isHolding) await fleet.untilReturned()
    clearInterval(upkeep)
    return Effect.runPromise(fleet.close("The store was closed"))
  }
  return { ...storeOf(fleet), close }
}
