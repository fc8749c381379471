/** One run of a promise-returning function, as an Effect. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { type Ambient, CurrentCall, expiryOf } from "../../kernel/call/ambient.ts"
import { enclose, type Enclosing } from "../../kernel/call/enclosing.ts"

export interface Attempt {
  /** Aborts when this attempt times out, loses a race or is cancelled. The caller's signal aborts it at any time. */
  readonly signal: AbortSignal
  /** 0 for the first try. */
  readonly attempt: number
  /** The name of the target that the nearest balancer has chosen. */
  readonly target: string | undefined
}

/** An AbortController takes longer to make than the rest of a call, so there is none until `signal` is read. */
export class LazyAttempt implements Attempt {
  readonly attempt: number
  readonly target: string | undefined
  readonly #caller: AbortSignal | undefined
  #controller: AbortController | undefined
  #signal: AbortSignal | undefined
  #aborted = false
  #timedOut = false

  constructor({ attempt, choice }: Ambient, caller: AbortSignal | undefined) {
    this.attempt = attempt
    this.target = choice?.name
    this.#caller = caller
  }

  get signal(): AbortSignal {
    if (this.#signal !== undefined) return this.#signal
    const { signal } = (this.#controller = new AbortController())
    if (this.#aborted) this.#controller.abort(this.#reason())
    // The link outlasts the call, so that the caller can still stop the reading of a response.
    return (this.#signal = this.#caller === undefined ? signal : AbortSignal.any([this.#caller, signal]))
  }

  /** Without one, the signal has an `AbortError`. */
  #reason(): unknown {
    if (this.#caller?.aborted) return this.#caller.reason
    return this.#timedOut ? new DOMException("The attempt timed out", "TimeoutError") : undefined
  }

  static abort(attempt: LazyAttempt, timedOut: boolean): void {
    attempt.#aborted = true
    attempt.#timedOut = timedOut
    attempt.#controller?.abort(attempt.#reason())
  }
}

/** A throw or a rejection is a typed failure. An interruption aborts the signal and does not wait for the promise. */
export const attemptOf = (
  work: (attempt: Attempt) => unknown,
  caller: AbortSignal | undefined,
  outer: Enclosing | undefined,
  onShared: (fiber: Fiber.Fiber<unknown, unknown>) => void
): Effect.Effect<unknown, unknown> =>
  Effect.callback((resume) => {
    const fiber = Fiber.getCurrent()!
    const call = fiber.getRef(CurrentCall)
    // A cache's load can outlive the call that started it, and is not that caller's to abort.
    const shared = call.cacheLoad !== outer?.cacheLoad
    if (shared) onShared(fiber)
    else if (caller?.aborted) return resume(Effect.interrupt)
    const attempt = new LazyAttempt(call, shared ? undefined : caller)
    let interrupted = false
    try {
      Promise.resolve(enclose(fiber, () => work(attempt))).then(
        (value) => (interrupted ? call.discardLate?.(value) : resume(Effect.succeed(value))),
        (error: unknown) => resume(Effect.fail(error))
      )
    } catch (error) {
      return resume(Effect.fail(error))
    }
    return Effect.sync(() => {
      interrupted = true
      LazyAttempt.abort(attempt, expiryOf(call) !== undefined)
    })
  })
