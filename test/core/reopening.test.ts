import { expect, it } from "@effect/vitest"
import { Clock, Effect, Stream } from "effect"
import { Bulkhead, Retry, type Strategy, Streams, Timeout } from "effect-resilience"
import { boom, start, tick, timed, withRandom } from "../support/tools.ts"

const openingsOf = (strategy: Strategy.Strategy<unknown>, staysUp: (opening: number) => number, millis: number) =>
  Effect.gen(function* () {
    const opened: Array<number> = []
    const greet = Effect.map(Clock.currentTimeMillis, (time) => opened.push(time))
    const breakOff = Effect.suspend(() => Effect.delay(boom, staysUp(opened.length)))
    const feed = Stream.concat(Stream.fromEffect(greet), Stream.fromEffect(breakOff))
    yield* start(Stream.runDrain(feed.pipe(Streams.protect(strategy, { resume: () => feed }))).pipe(withRandom(0.5)))
    yield* tick(millis)
    return opened
  })

it.effect("A feed that greets and then breaks is reopened at growing gaps", () =>
  Effect.gen(function* () {
    expect(yield* openingsOf(yield* Bulkhead.make(), () => 0, 100_000)).toEqual([
      0, 0, 0, 0, 250, 750, 1750, 3750, 7750, 15_750, 31_750, 58_000, 84_250
    ])
  })
)

it.effect("So it is under a Retry", () =>
  Effect.gen(function* () {
    expect((yield* openingsOf(Retry.make(), () => 0, 60_000)).length).toBe(11)
  })
)

it.effect("A feed that has stayed up for a while is reopened at once again", () =>
  Effect.gen(function* () {
    const opened = yield* openingsOf(yield* Bulkhead.make(), (opening) => (opening === 6 ? 5000 : 0), 5999)
    expect(opened).toEqual([0, 0, 0, 0, 250, 750, 5750, 5750, 5750])
  })
)

it.effect.each([
  [Timeout.make(5000), 3000, "ok", 3000],
  [Timeout.make(5000), 9000, "TimeoutRejected", 5000],
  [Retry.make({ maxRetries: 0 }), 3000, "TimeoutRejected", 1000]
] as const)(
  "idle leaves the first item to the strategy's Timeout, if it has one (%#)",
  ([strategy, first, ending, millis]) =>
    Effect.gen(function* () {
      const slow = Stream.fromEffect(Effect.sleep(first)).pipe(Streams.protect(strategy, { idle: 1000 }))
      expect(yield* timed(Stream.runDrain(slow).pipe(Timeout.make(60_000)))).toMatchObject({ ending, millis })
    })
)

it.effect("idle then starts with the first item", () =>
  Effect.gen(function* () {
    const stalls = Stream.concat(Stream.fromEffect(Effect.sleep(3000)), Stream.never)
    const read = Stream.runDrain(stalls.pipe(Streams.protect(Timeout.make(5000), { idle: 1000 })))
    expect(yield* timed(read)).toMatchObject({ ending: "TimeoutRejected", millis: 4000 })
  })
)
