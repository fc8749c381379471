/** A pacer for each key. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Step } from "../../kernel/call.ts"
import { type Core, coreOf } from "../../kernel/core.ts"
import { toStrategy } from "../../kernel/facade.ts"
import type { Readings } from "../../kernel/observer.ts"
import * as Options from "../../kernel/options.ts"
import { addressOf, backendOf, type PauseBackend, storeField } from "../../kernel/store.ts"
import type { Any } from "../../kernel/types.ts"
import * as Keyed from "../../strategies/keyed/Keyed.ts"
import { Pacer, type PacerSettings } from "./pacer.ts"
import type { Options as PacingOptions } from "./pacingOptions.ts"
import type { Limits } from "./quotaHeaders.ts"

export const pacingSchema: Options.Options = Options.struct({
  name: Options.text,
  lowQuota: Options.number({ min: 0, max: 1 }),
  maxWait: Options.duration({ min: 0, infinite: true }),
  maxPause: Options.period,
  queueLimit: Options.count,
  maxKeys: Options.count,
  onQuotaLow: Options.callback,
  onRejected: Options.callback,
  store: storeField
})

/** A key may be a token, which the store must not see. */
const digest = (key: string): Effect.Effect<string> =>
  Effect.map(
    Effect.promise(() => crypto.subtle.digest("SHA-256", new TextEncoder().encode(key))),
    (hash) => Array.from(new Uint8Array(hash, 0, 16), (byte) => byte.toString(16).padStart(2, "0")).join("")
  )

export class PacingCore implements Core {
  readonly kind = "pacing"
  readonly name: string
  readonly options: PacerSettings & { readonly maxKeys: number }
  private readonly pacers: Core

  constructor(given: PacingOptions<unknown>, context: Context.Context<never>) {
    this.name = given.name ?? this.kind
    this.options = {
      lowQuota: given.lowQuota ?? 0.1,
      maxWait: Options.millisOf(given.maxWait ?? 60_000),
      maxPause: Options.millisOf(given.maxPause ?? 3_600_000),
      queueLimit: given.queueLimit ?? 10_000,
      queueOrder: "oldestFirst",
      maxKeys: given.maxKeys ?? 100_000,
      onQuotaLow: given.onQuotaLow,
      onRejected: given.onRejected
    }
    const { name, options } = this
    const shared = given.store && {
      backend: backendOf<PauseBackend>(given.store),
      ...addressOf("Pacing", given.name, context)
    }
    const make = (key: string): Any | Effect.Effect<Any> =>
      shared === undefined
        ? toStrategy<Any>(new Pacer(name, options, undefined))
        : Effect.map(Effect.forEach([...shared.partition, key], digest), (partition) =>
            toStrategy<Any>(new Pacer(name, options, shared.backend.pause({ name, partition })))
          )
    this.pacers = coreOf(Effect.runSyncWith(context)(Keyed.make(make, { name, maxKeys: options.maxKeys })))
  }

  link(next: Step, pipeline: string | undefined): Step {
    return this.pacers.link(next, pipeline)
  }

  readings(time: number): Readings {
    return this.pacers.readings!(time)
  }

  atRest(time: number): boolean {
    return this.pacers.atRest!(time)
  }

  limits(key: string, time: number): Limits {
    const pacer = this.pacers.peek!(key)
    return pacer instanceof Pacer ? pacer.limits(time) : { retryAfter: undefined, quotas: [] }
  }
}
