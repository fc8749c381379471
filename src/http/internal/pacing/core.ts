/** A pacer for each key. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Call, outsideCall, type Step } from "../../../kernel/call/call.ts"
import type { Readings } from "../../../kernel/call/observer.ts"
import type { Any } from "../../../kernel/call/types.ts"
import * as Options from "../../../kernel/options.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { fromCore } from "../../../kernel/strategy/blueprint.ts"
import { type Core, coreOf } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import { addressOf, backendOf, type PauseBackend } from "../../../kernel/strategy/store.ts"
import * as Keyed from "../../../strategies/keyed/Keyed.ts"
import { type Limits, type RateLimits, toRateLimits } from "../headers/quotaHeaders.ts"
import { type Options as PacingOptions, pacingSchema, type PacingSettings, resolvePacing } from "./options.ts"
import { Pacer } from "./pacer.ts"

/** A key may be a token, which the store must not see. */
const digest = (key: string): Effect.Effect<string> =>
  Effect.map(
    Effect.promise(() => crypto.subtle.digest("SHA-256", new TextEncoder().encode(key))),
    (hash) => Array.from(new Uint8Array(hash, 0, 16), (byte) => byte.toString(16).padStart(2, "0")).join("")
  )

export class PacingCore implements Core {
  readonly kind = "pacing"
  readonly name: string
  options: PacingSettings
  readonly pacers: Core

  constructor(given: PacingOptions<unknown>, eager: boolean, context: Context.Context<never>) {
    this.name = given.name ?? this.kind
    this.options = resolvePacing(given, eager)
    const { name, options } = this
    const shared = given.store && {
      backend: backendOf<PauseBackend>(given.store),
      ...addressOf("Pacing", given.name, context)
    }
    const make = (key: string): Effect.Effect<Any> =>
      shared === undefined
        ? fromCore(() => new Pacer(name, options, undefined))
        : Effect.map(Effect.forEach([...shared.partition, key], digest), (partition) =>
            new Pacer(name, options, shared.backend.pause({ name, partition })).present()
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

  instances(): Iterable<readonly [string, Core]> {
    return this.pacers.instances!()
  }

  peek(key: string): Core | undefined {
    return this.pacers.peek!(key)
  }

  retune(fresh: PacingCore, call: Call): Core {
    if (fresh.name !== this.name) return fresh
    this.options = fresh.options
    this.pacers.retune!(fresh.pacers, call)
    return this
  }

  /** Whether the key has a pacer of its own. */
  has(key: string): boolean {
    const pacer = this.peek(key)
    return pacer !== undefined && pacer !== this.peek(Keyed.overflowKey)
  }

  limits(key: string, time: number): Limits {
    const pacer = this.pacers.peek!(key)
    return pacer instanceof Pacer ? pacer.limits(time) : { retryAfter: undefined, quotas: [] }
  }
}

export const isPacingCore = (core: Core): core is PacingCore => core.kind === "pacing" && "limits" in core

/** `eager` is for the batch preset, in which a refusal costs a call nothing but time. */
export const makePacing = <S extends Any>(options: object, eager: boolean): Effect.Effect<S> =>
  Effect.withFiber(({ context }) => {
    const core = new PacingCore(Options.validate("Pacing", pacingSchema, options), eager, context)
    const quota = (key = ""): Effect.Effect<RateLimits> =>
      outsideCall((call) => Effect.succeed(toRateLimits(core.limits(key, now(call.clock)))))
    return Effect.succeed(toStrategy<S>(core, { quota }))
  })
