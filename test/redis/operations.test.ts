import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Option, Schema } from "effect"
import { Caching, CircuitBreaker, Pipeline } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { endOf, start } from "../support/tools.ts"
import { describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("With Redis,", () => {
  const server = useServer()

  const twoProcesses = Effect.suspend(() => {
    const options = { name: freshName(), schema: Schema.String, ttl: "1 minute" } as const
    const cache = Effect.flatMap(storeOn(server), (store) => Caching.make({ ...options, store }))
    return Effect.all([cache, cache])
  })

  it.live("two operations have their own values, and any process invalidates both", () =>
    Effect.gen(function* () {
      const [first, second] = yield* twoProcesses
      const all = (cache: typeof first, version: number, key = 1) =>
        Effect.forEach(["user", "order", undefined], (operation) =>
          Effect.succeed(`${operation} ${version}`).pipe(cache.with({ key, operation }))
        )
      const at = (version: number) => [`user ${version}`, `order ${version}`, `undefined ${version}`]
      yield* all(first, 1, 2)
      expect([yield* all(first, 1), yield* all(second, 2)]).toEqual([at(1), at(1)])
      yield* second.invalidate(1)
      expect([yield* all(first, 3), yield* all(first, 3, 2)]).toEqual([at(3), at(1)])
      yield* second.clear
      expect(yield* all(first, 4)).toEqual(at(4))
    })
  )

  it.live("an operation's load does not undo another process's invalidation", () =>
    Effect.gen(function* () {
      const [first, second] = yield* twoProcesses
      const user = first.with({ key: 1, operation: "user" })
      const [begun, answer] = [yield* Deferred.make<void>(), yield* Deferred.make<string>()]
      const slow = yield* start(user(Effect.andThen(Deferred.succeed(begun, undefined), Deferred.await(answer))))
      yield* Effect.andThen(Deferred.await(begun), second.invalidate(1))
      yield* Effect.andThen(Deferred.succeed(answer, "old"), Fiber.join(slow))
      expect(yield* user(Effect.succeed("new"))).toBe("new")
    })
  )

  it.live("an isolation lasts through a reload that gives its breaker a store, and the fleet hears of it", () =>
    Effect.gen(function* () {
      const name = freshName()
      const attach = { redis: yield* storeOn(server) }
      const registry = yield* Registry.make({ pipelines: { p: ["circuitBreaker"] } }, { attach })
      const pipeline = yield* registry.get("p")
      yield* Option.getOrThrow(Pipeline.find(pipeline, "circuitBreaker", CircuitBreaker.isCircuitBreaker)).isolate
      yield* registry.update({ pipelines: { p: [{ circuitBreaker: { name, store: "redis" } }] } })
      expect(yield* endOf(pipeline(Effect.void))).toBe("IsolatedCircuit")
      const other = yield* CircuitBreaker.make({ name, store: yield* storeOn(server) })
      yield* until(other.state, "Isolated")
      yield* Effect.andThen(other.close, until(endOf(pipeline(Effect.void)), "ok"))
    })
  )
})
