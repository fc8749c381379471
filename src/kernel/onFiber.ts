import * as Effectable from "effect/Effectable"
import type * as Fiber from "effect/Fiber"
import type { AnyEffect } from "./ambient.ts"

function Base(): void {}

Base.prototype = Effectable.Prototype<OnFiber>({
  label: "Resilience",
  evaluate(fiber) {
    return this.run(fiber)
  }
})

/**
 * `Effect.withFiber` as a class, for an Effect that a strategy must be able to recognise and look into. The cast states
 * what the prototype above has made of `Base`.
 */
export abstract class OnFiber extends (Base as unknown as new () => AnyEffect) {
  abstract run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect
}
