import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Request, RequestResolver } from "effect"
import { Retry, Timeout } from "effect-resilience"
import { boom, endOf, start, statusOf, tick } from "../../support/tools.ts"

describe("a batch in a RequestResolver", () => {
  class Get extends Request.Class<{ id: number }, number, unknown> {}

  it.effect("does not give up for its first caller's deadline, while a plain fork does", () =>
    Effect.gen(function* () {
      let tries = 0
      const retried = Effect.suspend(() => (++tries === 1 ? boom : Effect.void)).pipe(
        Retry.make({ delay: 200, jitter: "none" })
      )
      const resolver = RequestResolver.make<Get>((entries) =>
        Effect.map(retried, () => entries.forEach((entry) => entry.completeUnsafe(Exit.succeed(entry.request.id))))
      )
      const hurried = yield* start(Effect.request(new Get({ id: 1 }), resolver).pipe(Timeout.make(100)))
      const patient = yield* start(Effect.request(new Get({ id: 2 }), resolver))
      yield* tick(300)
      expect([hurried, patient].map(statusOf)).toEqual(["TimeoutRejected", "ok"])
      tries = 0
      expect(yield* endOf(Effect.all([retried, Effect.void], { concurrency: 2 }).pipe(Timeout.make(100)))).toBe("Boom")
    })
  )
})
