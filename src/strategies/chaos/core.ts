/** What the four kinds of chaos have in common: when to strike. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { type AnyEffect, type Execution, executionOf } from "../../kernel/call/ambient.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import { report } from "../../kernel/call/report.ts"
import * as Options from "../../kernel/options.ts"
import { decided } from "../../kernel/outcome/outcome.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { chaosSchemas, type CommonOptions, type Injection, isRate } from "./options.ts"

export const ChaosEnabled: Context.Reference<boolean> = Context.Reference("effect-resilience/ChaosEnabled", {
  defaultValue: () => true
})

/** An option that is a value or a function of the execution. */
export const valueFor = (option: unknown, call: Call): unknown =>
  typeof option === "function" ? (option as (execution: Execution) => unknown)(executionOf(call)) : option

const kinds = { fault: "chaosFault", result: "chaosResult", latency: "chaosLatency", behavior: "chaosBehavior" }

export const chaosCore = (
  injection: Injection,
  given: unknown,
  inject: (call: Call, next: Step) => AnyEffect
): Core => {
  const owner = `Chaos.${injection}`
  const { name, ...options } = Options.validate<CommonOptions<unknown>>(owner, chaosSchemas[injection], given)
  const core: Core = {
    kind: kinds[injection],
    name: name ?? kinds[injection],
    options: { enabled: true, ...options },
    link: (next, pipeline) => {
      const source = sourceOf(core, pipeline)
      return (call) =>
        Effect.withFiber((fiber) => {
          if (!fiber.getRef(ChaosEnabled) || !decided("enabled", valueFor(options.enabled ?? true, call)))
            return next(call)
          const chance = valueFor(options.rate, call)
          if (!isRate(chance)) throw Options.invalid(owner, "the result of rate", chance, "a number from 0 up to 1")
          if (fiber.getRef(Random.Random).nextDoubleUnsafe() >= Number(chance)) return next(call)
          const injected = Effect.suspend(() => inject(call, next))
          return report(call, source, options.onInjected, () => ({ _tag: "ChaosInjected", injection }), injected)
        })
    }
  }
  return core
}
