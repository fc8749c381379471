/** What the four kinds of chaos have in common: when to strike. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type * as Event from "../../core/Event.ts"
import { type AnyEffect, type Execution, executionOf } from "../../core/internal/ambient.ts"
import type { Call, Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import * as Options from "../../core/internal/options.ts"
import { report } from "../../core/internal/report.ts"
import type { CommonOptions } from "../Chaos.ts"

type Injection = Event.ChaosInjected["injection"]

export const ChaosEnabled: Context.Reference<boolean> = Context.Reference("effect-resilience/ChaosEnabled", {
  defaultValue: () => true
})

const rate = Options.number({ min: 0, max: 1 })
const isRate = Options.accepts(rate)
const anything = Options.code("a value, or a function that makes one", () => true)
const common = { name: Options.text, enabled: Options.orFunction(Options.boolean), onInjected: Options.callback }

const schemaWith = (required: Record<string, Options.Leaf>, optional = {}): Options.Options =>
  Options.struct({ ...common, ...optional }, { rate: Options.orFunction(rate), ...required })

export const chaosSchemas: Record<Injection, Options.Options> = {
  fault: schemaWith({ error: anything }),
  // `undefined` is a value too, and validation takes it for an option left out.
  result: schemaWith({}, { value: anything }),
  latency: schemaWith({ delay: Options.orFunction(Options.duration({ min: 0, infinite: true })) }),
  behavior: schemaWith({ action: Options.callback })
}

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
          if (!fiber.getRef(ChaosEnabled) || !valueFor(options.enabled ?? true, call)) return next(call)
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
