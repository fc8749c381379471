/** Injects faults on purpose, to see what the strategies around it do. Put it first, next to the work. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { NoInfer } from "effect/Types"
import { type Execution, executionOf } from "../../kernel/call/ambient.ts"
import { markDegraded } from "../../kernel/call/call.ts"
import type { Strategy } from "../../kernel/call/types.ts"
import { invalid, millisOr, returnedMillis } from "../../kernel/options.ts"
import { performed } from "../../kernel/outcome/outcome.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { chaosCore, ChaosEnabled, valueFor } from "./core.ts"
import type { CommonOptions, PerCall } from "./options.ts"

export type { CommonOptions }

/**
 * Fails with `error` instead of running the work. `rate` is the share of calls that it strikes, from 0 to 1.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Chaos } from "effect-resilience"
 *
 * const call = Effect.succeed("ok").pipe(Chaos.fault({ rate: 1, error: "down" }))
 * console.log(await Effect.runPromise(Effect.flip(call))) // down
 * ```
 */
export const fault = <E, R = never>(
  options: CommonOptions<R> & { readonly error: PerCall<E> }
): Strategy<NoInfer<E>, NoInfer<R>> =>
  toStrategy(chaosCore("fault", options, (call) => Effect.fail(valueFor(options.error, call))))

/**
 * Succeeds with `value` instead of running the work. `rate` is the share of calls that it strikes, from 0 to 1.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Chaos } from "effect-resilience"
 *
 * const call = Effect.succeed(200).pipe(Chaos.result({ rate: 1, value: 503 }))
 * console.log(await Effect.runPromise(call)) // 503
 * ```
 */
export const result = <A, R = never>(
  options: CommonOptions<R> & { readonly value: PerCall<A> }
): Strategy<never, NoInfer<R>, unknown, unknown, NoInfer<A>> => {
  const core = chaosCore("result", options, (call) => {
    markDegraded(call)
    return Effect.succeed(valueFor(options.value, call))
  })
  if (!("value" in options)) throw invalid("Chaos.result", "value", undefined, "a value, or a function that makes one")
  return toStrategy(core)
}

/**
 * Waits for `delay`, and then runs the work. `rate` is the share of calls that it strikes, from 0 to 1.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Chaos, Timeout } from "effect-resilience"
 *
 * const call = Effect.void.pipe(Chaos.latency({ rate: 1, delay: "1 minute" }), Timeout.make("10 millis"))
 * console.log((await Effect.runPromise(Effect.flip(call)))._tag) // TimeoutRejected
 * ```
 */
export const latency = <R = never>(
  options: CommonOptions<R> & { readonly delay: PerCall<Duration.Input> }
): Strategy<never, NoInfer<R>> => {
  const core = chaosCore("latency", options, (call, next) => {
    const millis = returnedMillis("Chaos.latency", "delay", valueFor(options.delay, call))
    return Effect.flatMap(Effect.sleep(Duration.millis(millis)), () => next(call))
  })
  return toStrategy({ ...core, options: { ...core.options, delay: millisOr(options.delay) } })
}

/**
 * Runs `action`, and then the work. If the action fails, so does the call. `rate` is the share of calls that it
 * strikes, from 0 to 1.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Chaos } from "effect-resilience"
 *
 * const sessions = new Set(["ada"])
 * const forget = Chaos.behavior({ rate: 1, action: () => Effect.sync(() => sessions.clear()) })
 *
 * console.log(await Effect.runPromise(forget(Effect.sync(() => sessions.size)))) // 0
 * ```
 */
export const behavior = <E = never, R1 = never, R2 = never>(
  options: CommonOptions<R1> & {
    readonly action: (execution: Execution) => Effect.Effect<unknown, E, R2> | PromiseLike<unknown>
  }
): Strategy<NoInfer<E>, NoInfer<R1 | R2>> =>
  toStrategy(
    chaosCore("behavior", options, (call, next) =>
      Effect.flatMap(
        performed(call, () => options.action(executionOf(call))),
        () => next(call)
      )
    )
  )

/** Switches all chaos off, whatever each strategy's own options say. */
export const layerDisabled: Layer.Layer<never> = Layer.succeed(ChaosEnabled, false)
