/** One limit, one circuit and one cache for a whole fleet of processes. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import type { StoreUnavailable } from "../kernel/errors.ts"
import * as Opt from "../kernel/options.ts"
import { type PauseBackend, type Store, StoreTypeId } from "../kernel/store.ts"
import type { BulkheadBackend } from "../strategies/bulkhead/store.ts"
import type { CacheBackend } from "../strategies/caching/store.ts"
import type { CircuitBackend } from "../strategies/circuitBreaker/store.ts"
import type { LimiterBackend } from "../strategies/rateLimiter/store.ts"
import { SharedPermits } from "./internal/bulkhead.ts"
import { sharedCache } from "./internal/cache.ts"
import { SharedCircuit } from "./internal/circuit.ts"
import { connect } from "./internal/connection.ts"
import { Fleet, type OnOutage } from "./internal/fleet.ts"
import { SharedLimits } from "./internal/limiter.ts"
import { Pause } from "./internal/pause.ts"

export type { OnOutage }

export interface Options<Mode extends OnOutage = OnOutage> {
  /** Starts every key. It may hold no braces. Default `"effect-resilience"`. */
  readonly prefix?: string | undefined
  /** The longest wait for an answer. A slower one starts an outage. Default 100 ms. */
  readonly timeout?: Duration.Input | undefined
  /** During an outage: go on in memory (the default), let every call through, or fail with `StoreUnavailable`. */
  readonly onOutage?: Mode | undefined
  /** The share of each limit that this process allows itself during a `"local"` outage. Default 1. */
  readonly localShare?: number | undefined
  /** How long a dead process keeps its bulkhead permits and probe slots, from 1 s. Default 10 s. */
  readonly lease?: Duration.Input | undefined
}

/** Give it to a rate limiter, bulkhead, breaker or cache as `{ name, store }`. */
export interface RedisStore<E = never> extends Store<E> {
  /** `false` during a known outage. */
  readonly available: Effect.Effect<boolean>
}

const schema = Opt.struct({
  prefix: Opt.code("a text without braces", (prefix) => typeof prefix === "string" && !/[{}]/.test(prefix)),
  timeout: Opt.period,
  onOutage: Opt.choice("local", "allow", "reject"),
  localShare: Opt.ratio,
  lease: Opt.duration({ min: 1000 })
})

/**
 * The store renews leases, follows circuits and looks for the end of an outage until its Scope closes. If Redis does not
 * answer now, it starts in an outage.
 */
export const make = <Mode extends OnOutage = "local">(
  options: Options<Mode> = {}
): Effect.Effect<RedisStore<"reject" extends Mode ? StoreUnavailable : never>, never, Redis.Redis | Scope.Scope> =>
  Effect.gen(function* () {
    const given = Opt.validate<Options>("RedisStore", schema, options)
    const prefix = given.prefix ?? "effect-resilience"
    const connection = yield* connect(prefix, Opt.millisOf(given.timeout ?? 100))
    const fleet = new Fleet(connection, {
      prefix,
      onOutage: given.onOutage ?? "local",
      localShare: given.localShare ?? 1,
      lease: Opt.millisOf(given.lease ?? 10_000)
    })
    yield* Effect.forkScoped(fleet.keepUp)
    const backend: LimiterBackend & BulkheadBackend & CircuitBackend & CacheBackend & PauseBackend = {
      rateLimiter: (address, rules, time) => new SharedLimits(fleet, address, rules, time),
      bulkhead: (address, limit) => new SharedPermits(fleet, address, limit),
      circuitBreaker: (address, circuit, context) => new SharedCircuit(fleet, address, circuit, context),
      cache: (address, codec) => sharedCache(fleet, address, codec),
      pause: (address) => new Pause(fleet, address)
    }
    return { [StoreTypeId]: backend, available: Effect.sync(() => connection.outage === undefined) }
  })
