/** What becomes of the permits that calls hold when their store closes. */
import { expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Latch, Scope } from "effect"
import { Bulkhead, CircuitBreaker, Keyed } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { Redis as IoRedis } from "ioredis"
import { endOf, start, statusOf } from "../support/tools.ts"
import { describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("Closing a store", () => {
  const server = useServer()
  const leasesOf = (name: string) =>
    Effect.sync(() => Number(server.cli("ZCOUNT", `effect-resilience:v1:bulkhead:{${name}}`, "0", "+inf")))

  /** `close` also closes the client, as a program that shuts down does. */
  const byHand = (lease: number) => {
    const client = new IoRedis({ host: "127.0.0.1", port: server.port })
    const store = RedisStore.fromClient(client, { timeout: 10_000, lease })
    return { store, close: Effect.promise(() => store.close().then(() => client.disconnect())) }
  }

  it.live("waits for a call that holds a permit, which stays held until then", () =>
    Effect.gen(function* () {
      const [{ close, store }, name, gate] = [byHand(60_000), freshName(), yield* Latch.make()]
      const keyed = yield* Keyed.make(() => Bulkhead.make({ name, store, limit: 1 }))
      const call = yield* start(keyed.with({ key: "k" })(gate.await))
      yield* until(leasesOf(`${name}:k`), 1)
      const closing = yield* start(close)
      yield* Effect.sleep(300)
      expect([statusOf(closing), yield* leasesOf(`${name}:k`)]).toEqual(["running", 1])
      yield* Effect.andThen(gate.open, Fiber.joinAll([call, closing]))
      expect(yield* leasesOf(`${name}:k`)).toBe(0)
    })
  )

  it.live("gives back the permit of a call that outlasts a lease", () =>
    Effect.gen(function* () {
      const [{ close, store }, name] = [byHand(1000), freshName()]
      const call = yield* start((yield* Bulkhead.make({ name, store }))(Effect.never))
      yield* Effect.andThen(until(leasesOf(name), 1), close)
      expect([statusOf(call), yield* leasesOf(name)]).toEqual(["running", 0])
    })
  )

  it.live("gives back a permit that was still being asked for", () =>
    Effect.gen(function* () {
      const [{ close, store }, name] = [byHand(60_000), freshName()]
      const call = yield* start((yield* Bulkhead.make({ name, store }))(Effect.sleep(50)))
      yield* close
      expect([statusOf(call), yield* leasesOf(name)]).toEqual(["ok", 0])
    })
  )

  it.live("with its Scope gives back the permits and the probe slots that calls still hold", () =>
    Effect.gen(function* () {
      const [scope, name] = [yield* Scope.make(), freshName()]
      const store = yield* Scope.provide(storeOn(server, { lease: 60_000 }), scope)
      const other = yield* CircuitBreaker.make({ name, store: yield* storeOn(server), consecutiveFailures: 1 })
      const [bulkhead, breaker, begun] = yield* Effect.all([
        Bulkhead.make({ name, store }),
        CircuitBreaker.make({ name, store, consecutiveFailures: 1 }),
        Latch.make()
      ])
      yield* Effect.andThen(breaker.openFor(1), Effect.sleep(20))
      yield* start(Effect.andThen(begun.open, Effect.never).pipe(bulkhead, breaker))
      yield* Effect.andThen(begun.await, until(other.state, "HalfOpen"))
      expect([yield* leasesOf(name), yield* endOf(other(Effect.void))]).toEqual([1, "BrokenCircuit"])
      yield* Scope.close(scope, Exit.void)
      expect(yield* leasesOf(name)).toBe(0)
      expect(server.cli("HKEYS", `effect-resilience:v1:circuit:{${name}}`)).not.toMatch(/^p:/m)
    })
  )
})
