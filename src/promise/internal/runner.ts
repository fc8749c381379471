/** Builds a strategy once, and runs calls through it as promises. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { erased } from "../../kernel/call/ambient.ts"
import { enclosing, type Enclosing, untilExpiry, within } from "../../kernel/call/enclosing.ts"
import { isServerError } from "../../kernel/call/results.ts"
import type { CallOptions, Part, Strategy } from "../../kernel/call/types.ts"
import { withTraits } from "../../kernel/call/work.ts"
import { build } from "../../kernel/pipeline/pipeline.ts"
import { missingHandleResult } from "../../kernel/pipeline/warnings.ts"
import { interruptOnAbort } from "../../kernel/runtime/aborts.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { type Attempt, attemptOf } from "./attempt.ts"

export interface ExecuteOptions extends CallOptions {
  /** Ends the call at once, which then rejects with the signal's `reason`. */
  readonly signal?: AbortSignal | undefined
}

/** What the decorator adds. */
export interface MethodOptions extends ExecuteOptions {
  readonly owner?: string | undefined
}

interface Ready {
  readonly strategy: Strategy
  readonly context: Context.Context<never>
}

const protect = (
  strategy: Strategy,
  attempt: Effect.Effect<unknown, unknown>,
  options: MethodOptions | undefined
): Effect.Effect<unknown, unknown> => {
  const work = withTraits(attempt, { throws: true, owner: options?.owner })
  if (options === undefined) return strategy(work)
  const { owner: _, signal: __, ...call } = options
  return Object.keys(call).length === 0 ? strategy(work) : strategy.with(call)(work)
}

export class Runner {
  private readonly scope = Scope.makeUnsafe()
  private readonly building: Fiber.Fiber<Ready, unknown>
  /** The calls, and the loads of a cache, which can outlive their calls. */
  private readonly running = new Set<Fiber.Fiber<unknown, unknown>>()
  private built: Promise<void> | undefined
  private disposal: Promise<void> | undefined
  private hasMetServerError = false

  private readonly adopt = (fiber: Fiber.Fiber<unknown, unknown>): void => {
    if (this.running.has(fiber)) return
    this.running.add(fiber)
    fiber.addObserver(() => this.running.delete(fiber))
  }

  constructor(part: Part, layer: Layer.Layer<never, unknown>, shared: Context.Context<never>) {
    const { scope } = this
    const ready = Effect.gen(function* () {
      const context = Context.merge(shared, yield* Layer.buildWithScope(layer, scope))
      const strategy = yield* Effect.provideContext(
        build("Guard", "the strategy", part),
        Context.add(context, Scope.Scope, scope)
      )
      // `Guard.make` has checked the strategy's types against the work's.
      return { strategy: strategy as Strategy, context }
    })
    this.building = Effect.runForkWith(shared)(
      Effect.onError(ready, (cause) => Scope.close(scope, Exit.failCause(cause)))
    )
    const early = this.building.pollUnsafe()
    if (early?._tag === "Failure") throw Cause.squash(early.cause)
  }

  execute(work: (attempt: Attempt) => unknown, options: ExecuteOptions | undefined): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const signal = options?.signal
      signal?.throwIfAborted()
      if (this.disposal !== undefined) throw disposed()
      const outer = enclosing()
      const fiber = this.start(attemptOf(work, signal, outer, this.adopt), options, outer)
      this.running.add(fiber)
      const unlisten = signal && interruptOnAbort(signal, fiber, reject)
      fiber.addObserver((exit) => {
        this.running.delete(fiber)
        unlisten?.()
        if (exit._tag === "Success") {
          if (isServerError(exit.value)) this.noticeServerError()
          return resolve(exit.value)
        }
        const { cause } = exit
        if (this.disposal !== undefined && Cause.hasInterruptsOnly(cause)) return reject(disposed())
        // Work that obeys its signal can fail before the listener above has run.
        reject(
          signal?.aborted ? signal.reason : (cause.reasons.findLast(Cause.isDieReason)?.defect ?? Cause.squash(cause))
        )
      })
    })
  }

  ready(): Promise<void> {
    return (this.built ??= new Promise((resolve, reject) =>
      this.building.addObserver((exit) => {
        if (exit._tag === "Success") resolve()
        else reject(Cause.hasInterruptsOnly(exit.cause) ? disposed() : Cause.squash(exit.cause))
      })
    ))
  }

  dispose(): Promise<void> {
    const stop = Effect.suspend(() => Fiber.interruptAll([...this.running, this.building]))
    // It starts in a later microtask, when `disposal` is set.
    return (this.disposal ??= Promise.resolve().then(() =>
      Effect.runPromise(Effect.andThen(stop, Scope.close(this.scope, Exit.void)))
    ))
  }

  private noticeServerError(): void {
    const built = this.building.pollUnsafe()
    if (built?._tag !== "Success" || this.hasMetServerError) return
    this.hasMetServerError = true
    const { context, strategy } = built.value
    Effect.runForkWith(context)(Effect.sync(() => missingHandleResult(strategy).forEach(warnOnce)))
  }

  private start(
    work: Effect.Effect<unknown, unknown>,
    options: ExecuteOptions | undefined,
    outer: Enclosing | undefined
  ): Fiber.Fiber<unknown, unknown> {
    const built = this.building.pollUnsafe()
    if (built?._tag === "Success")
      return Effect.runForkWith(within(built.value.context, outer))(
        untilExpiry(outer, protect(built.value.strategy, work, options))
      )
    return Effect.runFork(
      Effect.flatMap(Fiber.join(this.building), ({ context, strategy }) =>
        Effect.provideContext(erased(untilExpiry(outer, protect(strategy, work, options))), within(context, outer))
      )
    )
  }
}

const disposed = (): Error => new Error("The guard was disposed")
