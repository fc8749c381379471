import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, markDegraded, type Step } from "../../kernel/call/call.ts"
import type * as Event from "../../kernel/call/events.ts"
import { eventOf, runHook } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { discarded, handledOutcome, performed } from "../../kernel/outcome/outcome.ts"
import { OwnScope } from "../../kernel/outcome/scopes.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import type { Given } from "./options.ts"

const alarming = ["Fallback"] as const

export class FallbackCore implements Core {
  readonly kind = "fallback"
  readonly name: string
  readonly options: Given

  constructor({ name, ...options }: Given) {
    this.name = name ?? this.kind
    this.options = options
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      call.observer?.expect(source, call.operation, alarming)
      const opening = call.traits?.opening
      // A substitute would start again from the beginning.
      if (opening?.resumed) return next(call)
      if (this.options.handleResult === undefined) {
        return Effect.catchCause(next(call), (cause) => this.after(call, source, Exit.failCause(cause), undefined))
      }
      const scope = opening && new OwnScope()
      return Effect.flatMap(Effect.exit(scope?.around(next(call)) ?? next(call)), (exit) =>
        this.after(call, source, exit, scope)
      )
    }
  }

  private after(
    call: Call,
    source: Source,
    exit: Exit.Exit<unknown, unknown>,
    stream: OwnScope | undefined
  ): AnyEffect {
    const { action, onFallback } = this.options
    const replaced = Effect.suspend(() => {
      const outcome = handledOutcome(this.options, call, exit)
      if (outcome === undefined) return exit
      const error = Result.isFailure(outcome) ? outcome.failure : undefined
      const event = eventOf<Event.Fallback>(call, source, { _tag: "Fallback", outcome, error })
      call.observer?.event(event, call)
      markDegraded(call)
      const acted = Effect.suspend(() => performed(call, () => action(event)))
      const substitute = stream === undefined ? acted : Effect.andThen(stream.close(), acted)
      return onFallback === undefined ? substitute : Effect.andThen(runHook(call, onFallback, event), substitute)
    })
    // The action may read the result that it replaces, or even return it.
    return Effect.onExitPrimitive(replaced, (final) =>
      final._tag === "Success" && exit._tag === "Success" && Object.is(final.value, exit.value)
        ? undefined
        : discarded(this.options, call, source, exit)
    )
  }
}
