/** A circuit's phase, in STM. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import * as TxRef from "effect/TxRef"
import type { CircuitState as State } from "../../kernel/call/events.ts"
import { runAtOnce } from "../../kernel/runtime/fibers.ts"
import type { Phase } from "./store.ts"

interface Committed {
  readonly phase: Phase
  /** How often each state was entered, which shows a waiter a state that has already passed again. */
  readonly entered: Readonly<Record<State, number>>
}

const initial: Committed = { phase: { _tag: "Closed" }, entered: { Closed: 0, Open: 0, HalfOpen: 0, Isolated: 0 } }

/** A breaker's transitions are never joined to a transaction of its caller. */
export const outsideTransaction: (context: Context.Context<never>) => Context.Context<never> = Context.omit(
  Effect.Transaction
)

/** A subscriber that falls further behind than this loses the oldest changes. */
const mostWaiting = 1024

export class CircuitState {
  /** Made when it is first needed, since most circuits of a `Keyed` never leave `initial`. */
  private made: TxRef.TxRef<Committed> | undefined = undefined
  private subscribers: Set<Queue.Enqueue<State>> | undefined

  /** The committed phase. Reading it opens no transaction. */
  get phase(): Phase {
    return (this.made?.value ?? initial).phase
  }

  private get ref(): TxRef.TxRef<Committed> {
    return (this.made ??= TxRef.makeUnsafe(initial))
  }

  /** Commits before it returns. */
  set(context: Context.Context<never>, phase: Phase): void {
    const state = phase._tag
    runAtOnce(
      outsideTransaction(context),
      TxRef.update(this.ref, ({ entered }) => ({ phase, entered: { ...entered, [state]: entered[state] + 1 } }))
    )
    for (const queue of this.subscribers ?? []) Queue.offerUnsafe(queue, state)
  }

  /** Replaces the phase with another of the same state, which nobody is told of. */
  amend(context: Context.Context<never>, phase: Phase): void {
    runAtOnce(
      outsideTransaction(context),
      TxRef.update(this.ref, ({ entered }) => ({ phase, entered }))
    )
  }

  await(state: State): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (this.phase._tag === state) return Effect.void
      const before = this.ref.value.entered[state]
      const wait = Effect.flatMap(TxRef.get(this.ref), ({ entered }) =>
        entered[state] > before ? Effect.void : Effect.txRetry
      )
      return Effect.updateContext(Effect.tx(wait), outsideTransaction)
    })
  }

  changes(): Stream.Stream<State> {
    return Stream.callback<State>(
      (queue) =>
        Effect.acquireRelease(
          Effect.sync(() => {
            Queue.offerUnsafe(queue, this.phase._tag)
            return (this.subscribers ??= new Set()).add(queue)
          }),
          (subscribers) => Effect.sync(() => subscribers.delete(queue))
        ),
      { bufferSize: mostWaiting, strategy: "sliding" }
    )
  }
}
