/** When and where the hooks of a breaker run. */
import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Effect } from "effect"
import { CircuitBreaker, Pipeline, Timeout } from "effect-resilience"
import { boom, captureLogs, endOf, settle, start, tick, timed, times } from "../../support/tools.ts"

it.effect("A breaker's hook keeps the caller's services, but not its transaction", () =>
  Effect.gen(function* () {
    const Tenant = Context.Reference("test/Tenant", { defaultValue: () => "none" })
    const Transaction = Context.Reference("effect/sql/TestTransaction", { defaultValue: () => "none" })
    const seen: Array<string> = []
    const onOpened = () =>
      Effect.map(Effect.all([Effect.service(Tenant), Effect.service(Transaction)]), (both) => seen.push(...both))
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, onOpened })
    yield* endOf(breaker(boom).pipe(Effect.provideService(Tenant, "acme"), Effect.provideService(Transaction, "open")))
    yield* tick(0)
    expect(seen).toEqual(["acme", "none"])
  })
)

describe("CircuitBreaker", () => {
  it.effect("drops the oldest hooks, and says so, once 1024 wait behind one that hangs", () =>
    Effect.gen(function* () {
      const [logs, gate] = [captureLogs(), yield* Deferred.make<void>()]
      let ran = 0
      const breaker = yield* CircuitBreaker.make({ onOpened: () => Effect.map(Deferred.await(gate), () => ran++) })
      const flip = Effect.andThen(start(breaker.isolate), start(breaker.close))
      yield* times(1027, flip).pipe(Effect.provide(logs.layer))
      yield* Effect.andThen(Deferred.succeed(gate, undefined), times(60, settle))
      expect([ran, logs.lines.map(({ message }) => message)]).toEqual([
        1025,
        Array(2).fill(expect.stringContaining("hook was dropped"))
      ])
    })
  )

  it.effect.each([
    ["a hook that hangs", { onOpened: () => Effect.never }, boom],
    ["the hook of a probe that hangs", { onHalfOpened: () => Effect.never }, Effect.void]
  ] as const)("does not outlast the timeout around it with %s", ([, hooks, work]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, ...hooks })
      const pipeline = yield* Pipeline.make("p", [Timeout.make(100), breaker, Timeout.make(500)])
      if ("onHalfOpened" in hooks) yield* Effect.andThen(breaker.openFor(1), tick(1))
      expect(yield* timed(pipeline(work))).toMatchObject({ ending: "TimeoutRejected", millis: 500 })
    })
  )
})

describe("A breaker", () => {
  it.effect("runs its hooks one at a time, and holds no caller for an earlier one", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        breakDuration: 10,
        onOpened: () => Effect.map(Effect.sleep(1000), () => seen.push("opened")),
        onHalfOpened: () => seen.push("half"),
        onClosed: () => seen.push("closed")
      })
      yield* Effect.andThen(start(breaker(boom)), tick(10))
      expect([yield* endOf(breaker(Effect.void)), yield* breaker.state, seen]).toEqual(["ok", "Closed", []])
      yield* tick(990)
      expect(seen).toEqual(["opened", "half", "closed"])
    })
  )
})
