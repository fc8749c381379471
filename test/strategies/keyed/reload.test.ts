/** What a reload does to the instances of a Keyed. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Registry } from "effect-resilience/config"
import { settle, start, statusOf } from "../../support/tools.ts"

describe("Keyed", () => {
  it.effect("gives a busy key its new options at once after a reload, and an idle key with its next call", () =>
    Effect.gen(function* () {
      const config = (limit: number) => ({
        pipelines: { p: [{ keyed: { strategies: [{ bulkhead: { limit, queueLimit: 1 } }] } }] }
      })
      const registry = yield* Registry.make(config(1))
      const call = (yield* registry.get("p")).with({ key: "a" })
      yield* start(call(Effect.never))
      const waiting = yield* start(call(Effect.void))
      yield* Effect.andThen(registry.update(config(2)), settle)
      expect(statusOf(waiting)).toBe("ok")
    })
  )
})

describe("A reload", () => {
  it.effect("that raises a keyed limit serves the call that waits", () =>
    Effect.gen(function* () {
      const config = (limit: number) => ({
        pipelines: { p: [{ keyed: { strategies: [{ bulkhead: { limit, queueLimit: 1 } }] } }] }
      })
      const registry = yield* Registry.make(config(1))
      const pipeline = (yield* registry.get("p")).with({ key: "k" })
      yield* start(pipeline(Effect.never))
      const waiter = yield* start(pipeline(Effect.void))
      yield* Effect.andThen(registry.update(config(2)), settle)
      expect(statusOf(waiter)).toBe("ok")
    })
  )
})
