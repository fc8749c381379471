/**
 * These fail if Effect changes how it starts a batch. The other points of `effectInternals.ts` have their tests where users meet
 * them: the keys of transactions on SQLite and PGlite, `Retry-After` on an HttpApi, and gauges through Effect's exporters.
 */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Request, RequestResolver, Supervisor } from "effect"
import { Execution, Retry, Timeout } from "effect-resilience"
import { boom, millis, timed } from "../../support/tools.ts"

class Get extends Request.Class<{ id: number }, number | undefined, unknown> {}

const remaining = Effect.map(
  Execution.current,
  (execution) => execution.remaining && Math.ceil(millis(execution.remaining)! / 1e4)
)
const concurrently = <A, E>(effect: Effect.Effect<A, E>) =>
  Effect.map(
    Effect.forEach([0, 1], () => Effect.withSpan(effect, "item"), { concurrency: 2 }),
    (all) => all[1]!
  )

const inBatch = (effect: Effect.Effect<number | undefined, unknown>, full = false) => {
  const resolver = RequestResolver.make<Get>((entries) =>
    Effect.map(effect, (value) => entries.forEach((entry) => entry.completeUnsafe(Exit.succeed(value))))
  )
  return Effect.request(new Get({ id: 1 }), full ? RequestResolver.batchN(resolver, 1) : resolver)
}

describe.each([
  ["on TestClock", it.effect],
  ["in production", it.live]
] as const)("A deadline %s", (_, test) => {
  test("binds a traced child fiber, and no batch, traced or not", () =>
    Effect.gen(function* () {
      const seen = yield* Effect.forEach(
        [
          concurrently(remaining),
          inBatch(remaining),
          inBatch(remaining, true),
          concurrently(inBatch(concurrently(remaining))),
          inBatch(concurrently(remaining).pipe(Timeout.make(50_000)))
        ],
        Timeout.make(10_000)
      )
      expect(seen).toEqual([1, undefined, undefined, undefined, 5])
    }))
})

it.effect("A Retry in a traced forEach gives the real error at once, and does not sleep into the timeout", () =>
  Effect.gen(function* () {
    const work = concurrently(boom.pipe(Retry.make({ delay: 500, jitter: "none" })))
    expect(yield* timed(work.pipe(Timeout.make(100)))).toMatchObject({ ending: "Boom", millis: 0 })
  })
)

it.effect("The program's own Supervisor still sees the fibers under a timeout", () =>
  Effect.gen(function* () {
    const started = new Set<number>()
    const ignore = () => {}
    const supervisor = {
      onStart: ({ id }: { id: number }) => void started.add(id),
      onEnd: ignore,
      onBlock: ignore,
      onUnblock: ignore
    }
    const work = Effect.fiberId.pipe(Timeout.make(100), Timeout.make(200))
    expect(started.has(yield* Effect.provide(work, Supervisor.layer(supervisor)))).toBe(true)
    expect(yield* Effect.provide(inBatch(remaining).pipe(Timeout.make(100)), Supervisor.layer(supervisor))).toBe(
      undefined
    )
  })
)
