import * as Effectable from "effect/Effectable"
import type * as Exit from "effect/Exit"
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

/** Work that is more than a plain Effect, and says so to the strategies around it. */

type AnyExit = Exit.Exit<unknown, unknown>

/** One opening of a stream. The strategies take its first item for the work's value. */
export interface Opening {
  /** Whether the reader already has items, so that nothing may stand in for the rest. */
  readonly resumed: boolean
  /** The failure that broke the stream off, until a Retry takes it for the outcome of its first attempt. */
  cut: AnyExit | undefined
  /** Set by the outermost Retry: whether it handles a failure. */
  isRetried: ((exit: AnyExit) => boolean) | undefined
  /** Whether any attempt has reached the source. */
  begun: boolean
  /** Set when the source ends: its failure, or its last item. A reader who leaves early sets nothing. */
  ending: AnyExit | undefined
}

export interface Traits {
  readonly opening?: Opening | undefined
  /** Of an HTTP request: where it goes. */
  readonly origin?: string | undefined
  /** Of a server's handler: the status that an outcome is sent as, if the outcome is the handler's own. */
  readonly statusOf?: ((exit: AnyExit) => number | undefined) | undefined
}

export abstract class Work extends OnFiber {
  abstract readonly traits: Traits | undefined
}

class Marked extends Work {
  readonly traits: Traits
  private readonly effect: AnyEffect

  constructor(effect: AnyEffect, traits: Traits) {
    super()
    this.effect = effect
    this.traits = traits
  }

  run(_: Fiber.Fiber<unknown, unknown>): AnyEffect {
    return this.effect
  }
}

export const withTraits = (effect: AnyEffect, traits: Traits | undefined): AnyEffect =>
  traits === undefined ? effect : new Marked(effect, traits)

export const traitsOf = (work: AnyEffect): Traits | undefined => (work instanceof Work ? work.traits : undefined)
