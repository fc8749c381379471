import { expect, it } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { Execution, Hedging, Retry } from "effect-resilience"
import { boom, ending, endOf, timed } from "../../support/tools.ts"

const attempts = <A, E>(outcome: (attempt: number) => Effect.Effect<A, E>) => {
  const log: Array<string> = []
  const work = Effect.gen(function* () {
    const { attempt } = yield* Execution.current
    yield* Effect.acquireRelease(
      Effect.sync(() => log.push(`open ${attempt}`)),
      () => Effect.sync(() => log.push(`close ${attempt}`))
    )
    return yield* outcome(attempt)
  })
  const run = <E2>(strategy: (self: typeof work) => Effect.Effect<unknown, E2, Scope.Scope>) =>
    Effect.map(timed(Effect.scoped(Effect.map(strategy(work), () => log.push("use")))), () => log.join(", "))
  return { log, run }
}

it.effect("With scopePerAttempt, Retry releases a failure and a discarded result before it tries again", () =>
  Effect.gen(function* () {
    const { log, run } = attempts((attempt) => (attempt === 0 ? boom : Effect.succeed(attempt)))
    const retry = Retry.make({
      scopePerAttempt: true,
      handleResult: (n) => n === 1,
      discard: () => log.push("discard")
    })
    expect(yield* run(retry)).toBe("open 0, close 0, open 1, discard, close 1, open 2, use, close 2")
  })
)

it.effect("Without it, the attempts share the caller's Scope", () =>
  Effect.gen(function* () {
    const { run } = attempts((attempt) => (attempt === 0 ? boom : Effect.void))
    expect(yield* run(Retry.make())).toBe("open 0, open 1, use, close 1, close 0")
  })
)

it.effect("With scopePerAttempt, a result that Retry gives up with stays open", () =>
  Effect.gen(function* () {
    const retry = Retry.make({ scopePerAttempt: true, maxRetries: 0, handleResult: () => true })
    expect(yield* attempts(Effect.succeed).run(retry)).toBe("open 0, use, close 0")
  })
)

it.effect("With scopePerAttempt, Hedging releases each loser", () =>
  Effect.gen(function* () {
    const { run } = attempts((attempt) => (attempt === 0 ? Effect.never : Effect.succeed(attempt)))
    const hedging = Hedging.make({ scopePerAttempt: true, maxHedges: 2, handleResult: (n) => n === 1 })
    expect(yield* run(hedging)).toBe("open 0, open 1, open 2, close 1, close 0, use, close 2")
  })
)

it.effect("A winner that acquired nothing can still use its Scope later", () =>
  Effect.gen(function* () {
    const outer = yield* Scope.make()
    const inner = yield* Effect.scope.pipe(Retry.make({ scopePerAttempt: true }), Scope.provide(outer))
    let closed = false
    yield* Scope.addFinalizer(
      inner,
      Effect.sync(() => (closed = true))
    )
    expect(closed).toBe(false)
    yield* Scope.close(outer, Exit.void)
    expect(closed).toBe(true)
  })
)

it.effect("An attempt's finalizers see its failure", () =>
  Effect.gen(function* () {
    const seen: Array<string> = []
    const work = Effect.andThen(
      Effect.addFinalizer((exit) => Effect.sync(() => seen.push(ending(exit)))),
      boom
    )
    yield* endOf(Effect.scoped(Retry.make({ maxRetries: 1, delay: 0, scopePerAttempt: true })(work)))
    expect(seen).toEqual(["Boom", "Boom"])
  })
)
