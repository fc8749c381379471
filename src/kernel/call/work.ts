/** Work that is more than a plain Effect, and says so to the strategies around it. */
import type * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Delivery } from "./delivery.ts"

type AnyExit = Exit.Exit<unknown, unknown>
type AnyEffect = Effect.Effect<unknown, unknown>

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
  /** The last item that the reader has got from the source, or the failure that came after it. */
  latest: AnyExit | undefined
}

export interface Traits {
  readonly opening?: Opening | undefined
  /** Of an HTTP request: where it goes. */
  readonly origin?: string | undefined
  /** Of a server's handler: the status that an outcome is sent as, if the outcome is the handler's own. */
  readonly statusOf?: ((exit: AnyExit) => number | undefined) | undefined
  /** Of a server's handler: the sending of its response. */
  readonly delivery?: Delivery | undefined
  /** Of a Guard's work, where whatever is thrown is a typed failure. */
  readonly throws?: true
  /** Of a decorated method: its class, since another may have a method of the same name. */
  readonly owner?: string | undefined
}

/** A brand and not a class tells our work, since a program may have two copies of this package. */
const WorkTypeId = "~effect-resilience/Work"

function Base(): void {}

Base.prototype = Object.assign(
  Effectable.Prototype<Work>({
    label: "Resilience",
    evaluate(fiber) {
      return this.run(fiber)
    }
  }),
  { [WorkTypeId]: true }
)

/** `Effect.withFiber` as a class that a strategy can look into. The cast states what the prototype above has made of `Base`. */
export abstract class Work extends (Base as unknown as new () => AnyEffect) {
  abstract readonly traits: Traits | undefined
  /** Whether it begins with a strategy, and so has done nothing until that lets it. */
  abstract readonly isProtected: boolean
  abstract run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect
}

export const isWork = (effect: AnyEffect): effect is Work => WorkTypeId in effect

class Marked extends Work {
  readonly traits: Traits
  readonly isProtected = false
  private readonly effect: AnyEffect

  constructor(effect: AnyEffect, traits: Traits) {
    super()
    this.effect = effect
    this.traits = traits
  }

  run(): AnyEffect {
    return this.effect
  }
}

export const withTraits = (effect: AnyEffect, traits: Traits | undefined): AnyEffect =>
  traits === undefined ? effect : new Marked(effect, traits)

export const traitsOf = (work: AnyEffect): Traits | undefined => (isWork(work) ? work.traits : undefined)
