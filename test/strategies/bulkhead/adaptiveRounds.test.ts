/** The adaptive bulkhead's decisions, one round at a time. A lone call of cost n stands for n calls in flight. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Bulkhead } from "effect-resilience"
import { captureEvents, start, tick, times } from "../../support/tools.ts"
import { TestClock } from "effect/testing"

interface Round {
  readonly inFlight: number
  /** The latency, in units of the first round's. */
  readonly slowdown: number
  /** Latencies alternate between this far above and below, in their logarithm, around that mean. */
  readonly spread?: number
  /** So many calls time out first, or two of every three. */
  readonly timeouts?: number | "most"
  readonly calls?: number
}

const at = (inFlight: number, slowdown: number, more: Partial<Round> = {}): Round => ({ inFlight, slowdown, ...more })
const repeat = (count: number, round: Round) => Array.from({ length: count }, () => round)
const calm = at(1, 1)
const play = (bulkhead: Bulkhead.Bulkhead, { calls = 18, inFlight, slowdown, spread = 0, timeouts = 0 }: Round) =>
  Effect.forEach(Array(calls).keys(), (i) => {
    const millis = (100 * slowdown * Math.exp(i % 2 === 0 ? spread : -spread)) / Math.cosh(spread) - 0.5
    const work = Effect.delay(
      (timeouts === "most" ? i % 3 !== 1 : i < timeouts) ? Effect.fail({ _tag: "TimeoutError" }) : Effect.void,
      millis
    )
    return Effect.andThen(start(bulkhead.with({ cost: inFlight })(work)), tick(millis))
  })

/** What each round changed, after calm ones that show the base. 400 calls leave no doubt of it. */
const decisions = (rounds: ReadonlyArray<Round>) => {
  const { events, layer } = captureEvents()
  return Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.adaptive({ initial: 20 })
    // The wall clock stands still meanwhile, so that no regular probe falls due.
    yield* Effect.forEach(repeat(23, calm), (round) => Effect.andThen(TestClock.setTime(0), play(bulkhead, round)))
    return yield* Effect.forEach(rounds, (round) =>
      Effect.map(play(bulkhead, round), () =>
        events
          .splice(0)
          .flatMap((event) => (event._tag === "LimitChanged" ? [`${event.reason} ${event.to}`] : []))
          .join()
      )
    )
  }).pipe(Effect.provide(layer))
}

const cases: Array<[name: string, rounds: Array<Round>, last: Array<string>]> = [
  [
    "grows from what is in use, by the room that latency leaves",
    [at(10, 1), at(16, 1), at(24, 1), at(36, 1.2)],
    ["", "Headroom 24", "Headroom 36", "Headroom 45"]
  ],
  ["does not probe a limit that is not full", [at(19, 1.3)], ["Headroom 22"]],
  ["does not act on a rise that is within the noise", [at(5, 1.9, { spread: 0.49 })], [""]],
  ["gives up its unused permits on a rise beyond it", [at(5, 2.3, { spread: 0.49 })], ["Queueing 8"]],
  ["does so after six very slow calls in a row", [at(5, 3, { calls: 5 }), at(5, 3, { calls: 1 })], ["", "Queueing 8"]],
  ["takes them back once a pause has passed", [at(5, 8, { calls: 6 }), at(5, 1)], ["Queueing 8", "Headroom 20"]],
  [
    "probes if its limit stays full and slow, and returns to just past the knee",
    [at(20, 2), at(20, 2), at(8, 1)],
    ["", "Probe 8", "Headroom 14"]
  ],
  ["bears timeouts of half the calls", [at(10, 1, { timeouts: 9 })], [""]],
  ["stalls when most of a round times out", [at(20, 1, { timeouts: "most" })], ["Timeouts 1"]],
  [
    "stalls on ten in a row, and a quick answer brings back what went well",
    [at(10, 1), at(10, 1, { timeouts: 10, calls: 11 })],
    ["Timeouts 1,Headroom 15"]
  ],
  [
    "brings back half as much if it stalls again at once",
    [at(12, 1), ...repeat(2, at(12, 1, { timeouts: 10, calls: 11 }))],
    ["Timeouts 1,Headroom 18", "Timeouts 1,Headroom 9"]
  ]
]

describe("Bulkhead.adaptive", () => {
  for (const [name, rounds, last] of cases) {
    it.effect(name, () =>
      Effect.gen(function* () {
        expect((yield* decisions(rounds)).slice(-last.length)).toEqual(last)
      })
    )
  }

  const lengths: Array<[when: string, calls: number, initial: number, before: Array<Round>]> = [
    ["at first", 18, 100, []],
    ["in its second round", 18, 100, [calm]],
    ["later, with 100 in flight", 45, 100, [at(100, 1)]],
    ["when latency varies", 34, 100, [at(20, 1, { spread: 0.31 })]],
    ["when it varies wildly, with 10 in flight", 45, 100, [at(10, 1, { spread: 2 })]]
  ]

  for (const [when, calls, initial, before] of lengths) {
    it.effect(`decides after ${calls} calls ${when}`, () =>
      Effect.gen(function* () {
        const bulkhead = yield* Bulkhead.adaptive({ initial })
        yield* Effect.forEach(before, (round) => play(bulkhead, round))
        // No regular probe is to fall into the round.
        yield* TestClock.setTime(-1e6)
        const limitAfter = (calls: number) =>
          Effect.andThen(
            play(bulkhead, at(1, 1, { calls, timeouts: "most" })),
            Effect.map(bulkhead.stats, ({ limit }) => limit)
          )
        const from = yield* limitAfter(0)
        expect([yield* limitAfter(calls - 1), yield* limitAfter(1)]).toEqual([from, 1])
      })
    )
  }

  it.effect("fills a round with the calls that begin first, and gives a failed call's place to another", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 40 })
      const limit = Effect.map(bulkhead.stats, ({ limit }) => limit)
      const timeouts = () => play(bulkhead, at(1, 1, { timeouts: "most" }))
      const first = yield* times(20, start(bulkhead(Effect.never)))
      yield* timeouts()
      expect(yield* limit).toBe(40)
      yield* Fiber.interruptAll(first)
      yield* timeouts()
      expect(yield* limit).toBe(1)
    })
  )

  it.effect("leaves out calls that begin while a lowered limit is still overfull", () =>
    Effect.gen(function* () {
      const limitAfter = (inFlight: number, calls: number) =>
        Effect.gen(function* () {
          const bulkhead = yield* Bulkhead.adaptive({ initial: 8 })
          yield* play(bulkhead, at(inFlight, 1, { calls, timeouts: "most" }))
          return (yield* bulkhead.stats).limit
        })
      expect(yield* Effect.all([limitAfter(9, 18), limitAfter(10, 26), limitAfter(10, 27)])).toEqual([1, 8, 1])
    })
  )
})
