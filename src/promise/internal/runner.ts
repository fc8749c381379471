/** Builds a strategy once, and runs calls through it as promises. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { protectStream } from "../../core/internal/stream.ts"
import { Drain } from "../../kernel/call/drain.ts"
import { enclosing, type Enclosing, untilExpiry, within } from "../../kernel/call/enclosing.ts"
import { isServerError } from "../../kernel/call/results.ts"
import type { Any, CallOptions, Part, Strategy } from "../../kernel/call/types.ts"
import { withTraits } from "../../kernel/call/work.ts"
import * as Opt from "../../kernel/options.ts"
import { isEnd } from "../../kernel/outcome/outcome.ts"
import { drained } from "../../kernel/pipeline/drained.ts"
import { build } from "../../kernel/pipeline/pipeline.ts"
import { missingHandleResult } from "../../kernel/pipeline/warnings.ts"
import { interruptOnAbort } from "../../kernel/runtime/aborts.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { coreOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { type Attempt, attemptOf } from "./attempt.ts"
import { leavable, type Reader } from "./leaving.ts"
import { isAsyncIterable, type Source, streamOf } from "./source.ts"

export interface ExecuteOptions extends CallOptions {
  /** Ends the call at once, which then rejects with the signal's `reason`. */
  readonly signal?: AbortSignal | undefined
}

export interface StreamOptions<A> extends ExecuteOptions {
  /** Rejects with `TimeoutRejected` when the source is silent for this long. The time that the reader takes does not count. */
  readonly idle?: Duration.Input | undefined
  /** The rest of the stream, after the last item that the reader got. Without it, a failure after the first item is final. */
  readonly resume?: ((lastItem: A, attempt: Attempt) => Source<A>) | undefined
}

/** What the decorator adds. */
export interface MethodOptions extends ExecuteOptions {
  readonly owner?: string | undefined
}

interface Ready {
  readonly own: Any
  /** `own`, under the guard's drain. */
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

const streamSchema = Opt.struct({ idle: Opt.duration({ above: 0, infinite: true }), resume: Opt.callback })

const under = (drain: Drain, strategy: Any): Strategy => {
  const core = coreOf(strategy)
  const { kind, name, options } = core
  // `Guard.make` has checked the strategy's types against the work's.
  return toStrategy({ kind, name, options, link: (next, pipeline) => drained(drain, core.link(next, pipeline)) })
}

export class Runner {
  private readonly ownDrain = new Drain()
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
    const { ownDrain, scope } = this
    const ready = Effect.gen(function* () {
      const context = Context.merge(shared, yield* Layer.buildWithScope(layer, scope))
      const strategy = yield* Effect.provideContext(
        build("Guard", "the strategy", part),
        Context.add(context, Scope.Scope, scope)
      )
      return { own: strategy, strategy: under(ownDrain, strategy), context }
    })
    this.building = Effect.runForkWith(shared)(
      Effect.onError(ready, (cause) => Scope.close(scope, Exit.failCause(cause)))
    )
    const early = this.building.pollUnsafe()
    if (early?._tag === "Failure") throw Cause.squash(early.cause)
  }

  execute(work: (attempt: Attempt) => unknown, options: ExecuteOptions | undefined): Promise<unknown> {
    const outer = enclosing()
    const signal = options?.signal
    return this.run((strategy) => protect(strategy, attemptOf(work, signal, outer, this.adopt), options), signal, outer)
  }

  stream(
    work: (attempt: Attempt) => Source<unknown>,
    options: StreamOptions<unknown> = {}
  ): AsyncGenerator<unknown, void> {
    return leavable((reader) => this.items(work, options, reader))
  }

  /** The stream lives in a Scope of its own, which its end, the reader's leaving, the signal and disposal all close. */
  private async *items(
    work: (attempt: Attempt) => Source<unknown>,
    options: StreamOptions<unknown>,
    reader: Reader
  ): AsyncGenerator<unknown, void> {
    const { idle, resume, signal, ...call } = options
    Opt.validate("guard.stream", streamSchema, { idle, resume })
    const outer = enclosing()
    const scope = Scope.forkUnsafe(this.scope)
    const lifetime = Effect.runFork(Effect.ensuring(Effect.never, Scope.close(scope, Exit.interrupt())))
    const unlisten = signal && interruptOnAbort(signal, lifetime, () => {})
    const protection = {
      idle: idle === undefined ? undefined : Opt.millisOf(idle),
      resume: resume && ((last: unknown) => streamOf((attempt) => resume(last, attempt), signal)),
      itemsOf: (value: unknown) => (isAsyncIterable(value) ? streamOf(() => value, signal) : Stream.succeed(value))
    }
    const open = (strategy: Strategy): Effect.Effect<Effect.Effect<ReadonlyArray<unknown>, unknown>> =>
      Scope.provide(
        Stream.toPull(protectStream(streamOf(work, signal), { ...protection, strategy: strategy.with(call) })),
        scope
      )
    try {
      const pull = await this.run(open, signal, outer)
      const next = reader.untilLeft(
        Effect.catchCause(pull, (cause) => (isEnd(cause) ? Effect.undefined : Effect.failCause(cause)))
      )
      for (let items; (items = await this.run(() => next, signal, outer));) for (const item of items) yield item
    } catch (error) {
      if (!reader.hasLeft) throw error
    } finally {
      unlisten?.()
      await Effect.runPromise(Fiber.interrupt(lifetime))
    }
  }

  drain(): Promise<void> {
    return Effect.runPromise(Effect.andThen(Fiber.await(this.building), this.ownDrain.run()))
  }

  private run<A>(
    call: (strategy: Strategy) => Effect.Effect<A, unknown>,
    signal: AbortSignal | undefined,
    outer: Enclosing | undefined
  ): Promise<A> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      if (this.disposal !== undefined) throw disposed()
      const fiber = this.start(call, outer)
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
    const { context, own } = built.value
    Effect.runForkWith(context)(Effect.sync(() => missingHandleResult(own).forEach(warnOnce)))
  }

  private start<A>(
    call: (strategy: Strategy) => Effect.Effect<A, unknown>,
    outer: Enclosing | undefined
  ): Fiber.Fiber<A, unknown> {
    const built = this.building.pollUnsafe()
    if (built?._tag === "Success")
      return Effect.runForkWith(within(built.value.context, outer))(untilExpiry(outer, call(built.value.strategy)))
    return Effect.runFork(
      Effect.flatMap(Fiber.join(this.building), ({ context, strategy }) =>
        Effect.provideContext(untilExpiry(outer, call(strategy)), within(context, outer))
      )
    )
  }
}

const disposed = (): Error => new Error("The guard was disposed")
