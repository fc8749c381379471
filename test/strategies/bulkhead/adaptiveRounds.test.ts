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
/** A round ends after six calls if they leave no doubt that it is far too slow, or that a cut has not helped. */
const clear = { calls: 6 }
/** A probe that finds the base unchanged, and leaves the limit at 20. */
const probed = [at(20, 1.3), at(10, 1)]
/** The queue has come back after that probe, so there is no doubt of it. */
const congested = [...probed, at(20, 1.3)]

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
const decisions = (rounds: ReadonlyArray<Round>, options: Bulkhead.AdaptiveOptions = {}, calmRounds = 23) => {
  const { events, layer } = captureEvents()
  return Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.adaptive({ initial: 20, ...options })
    // The wall clock stands still meanwhile, so that no regular probe falls due.
    yield* Effect.forEach(repeat(calmRounds, calm), (round) =>
      Effect.andThen(TestClock.setTime(0), play(bulkhead, round))
    )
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

const cases: Array<[name: string, rounds: Array<Round>, last: Array<string>, options?: Bulkhead.AdaptiveOptions]> = [
  [
    "grows from what is in use, by the room that latency leaves",
    [at(10, 1), at(16, 1), at(24, 1), at(36, 1.2)],
    ["", "Headroom 24", "Headroom 36", "Headroom 45"]
  ],
  ["does not probe a limit that is not full", [at(19, 1.3)], ["Headroom 22"]],
  [
    "takes latency that a probe does not lower for the base",
    [at(20, 1.3), at(10, 1.3, clear), at(20, 1.3)],
    ["Probe 10", "Headroom 20", "Headroom 30"]
  ],
  [
    "probes again at the next sign of a queue, while none is proven",
    [at(20, 1.3), at(10, 1.3, clear), at(20, 1.3 * 1.3)],
    ["Probe 10"]
  ],
  ["averages a base with one that confirms it", [at(20, 1.3), at(10, 1.04), at(20, 1.02)], ["Headroom 24"]],
  ["does not probe twice in a row", [...probed, at(20, 1.3)], ["Headroom 20", ""]],
  ["probes again when the clock says so", [...probed, ...repeat(12, at(20, 1.3))], ["Probe 10"], { max: 20 }],
  ["cuts in step with a large slowdown", [at(20, 3)], ["Queueing 7"]],
  ["cuts to a quarter at most", [at(20, 8)], ["Queueing 5"]],
  [
    "cuts until latency stops falling, and returns to just past the knee",
    [at(20, 3), at(7, 1), at(3, 1)],
    ["Queueing 7", "Queueing 3", "Headroom 10"]
  ],
  ["stops cutting once latency is back at its base", [at(20, 2.2), at(8, 1)], ["Queueing 9", "Headroom 14"]],
  ["cuts again if latency fell by over half the cut", [at(20, 4), at(5, 1.9)], ["Queueing 3"]],
  [
    "soon tests a base that rose a lot",
    [at(20, 4), at(5, 2.1), at(16, 2.1 * 1.3)],
    ["Queueing 5", "Headroom 16", "Probe 8"]
  ],
  ["goes all the way back after a slight fall", [at(20, 4), at(5, 3.2)], ["Headroom 20"], { tolerance: 1.1 }],
  ["goes back to the knee after a clear fall", [at(20, 4), at(5, 2.8)], ["Headroom 15"], { tolerance: 1.1 }],
  ["ends a probe at min", [at(20, 4), at(5, 1.1)], ["Queueing 5", "Headroom 8"], { min: 5 }],
  [
    "eases off when a little over tolerance",
    [...probed, at(20, 1.8), at(17, 1.8), at(15, 1.8)],
    ["Queueing 17", "Queueing 15", "Queueing 13"]
  ],
  [
    "counts such rounds anew after a good one",
    [...probed, at(20, 1.8), at(17, 1.8), at(10, 1), at(15, 1.8)],
    ["", "Queueing 13"]
  ],
  [
    "gives up unused room when slow, and accepts the latency if the limit still does not fill",
    [...repeat(3, at(5, 2)), at(8, 2)],
    ["Queueing 8", "", "", "Headroom 12"]
  ],
  [
    "soon tests a base that it accepted so",
    [...probed, ...repeat(6, at(1, 1)), ...repeat(3, at(5, 2)), at(8, 2.6)],
    ["Probe 4"]
  ],
  ["takes slowness soon after congestion for a queue that others fill", [...probed, at(5, 2)], ["Queueing 5"]],
  ["cuts if the limit does fill", [at(5, 2), at(5, 2), at(8, 2)], ["Queueing 4"]],
  ["follows a base that fell", [at(1, 0.5), at(20, 0.65)], ["", "Probe 10"]],
  ["bears timeouts of half the calls", [at(10, 1, { timeouts: 9 })], [""]],
  [
    "stalls on ten in a row, and a quick answer brings back what was borne well",
    [...probed, at(10, 1, { timeouts: 10 })],
    ["Timeouts 1,Headroom 15"]
  ],
  ["stalls when most of a round times out", [at(20, 1, { timeouts: "most" })], ["Timeouts 1"]],
  [
    "takes fewer timeouts after a cut for a queue",
    [at(20, 3, { ...clear, timeouts: 2 }), at(7, 3, clear)],
    ["Queueing 3"]
  ],
  [
    "but not as many",
    [at(20, 3, { ...clear, timeouts: 1 }), at(7, 3, { ...clear, timeouts: 1 })],
    ["Queueing 7", "Headroom 20"]
  ],
  ["needs six calls to see a large slowdown", [at(20, 3, { calls: 5 }), at(20, 3, { calls: 1 })], ["", "Queueing 7"]],
  [
    "goes back to what it has just borne, if a slowdown has passed",
    [at(12, 1), at(20, 8), at(5, 1)],
    ["Queueing 5", "Headroom 18"]
  ],
  ["but only once", [at(12, 1), at(20, 8), at(5, 1), at(18, 8), at(5, 1)], ["Headroom 18", "Queueing 5", "Queueing 2"]],
  [
    "withdraws congestion if the queue does not come back with the concurrency",
    [...probed, at(20, 1), at(5, 2)],
    ["Headroom 24", "Queueing 8"]
  ],
  ["keeps it if the queue has come back", [...probed, at(20, 1.3), at(20, 1), at(5, 2)], ["Queueing 5"]],
  [
    "measures a vague probe once more, and only once",
    [at(40, 3), at(13, 1, { spread: 1.5 }), at(13, 1, { spread: 1.5, calls: 24 })],
    ["Queueing 13", "", "Queueing 7"],
    { initial: 40 }
  ],
  [
    "under congestion, takes a leap that a cut does not undo for the base",
    [...congested, at(20, 3), at(7, 3), at(20, 3)],
    ["Queueing 7", "Headroom 20", "Headroom 30"]
  ],
  [
    "but takes a gradual rise for a queue that others fill",
    [...congested, at(20, 1.8), at(17, 1.8), at(15, 2.2), at(7, 2.2), at(15, 2.2)],
    ["Queueing 7", "Headroom 15", "Queueing 12"]
  ],
  [
    "soon tests a base that fell a lot, also under congestion",
    [...congested, at(1, 0.5), at(20, 0.65)],
    ["", "Probe 10"]
  ],
  [
    "takes no fall that is small beside its cut for congestion",
    [at(20, 1.23), at(10, 1.04, clear), at(5, 2)],
    ["Headroom 20", "Queueing 8"]
  ],
  ["does not act on a rise that is within the noise", [at(5, 1.9, { spread: 0.49 })], [""]],
  ["acts on one beyond it", [at(5, 2.3, { spread: 0.49 })], ["Queueing 8"]],
  ["does not take a few slow calls for a queue", [at(5, 3, { spread: 1.5 })], [""]],
  [
    "keeps its base through a fall that is within the noise",
    [at(1, 0.7, { spread: 0.49 }), at(20, 1, { calls: 75 })],
    ["Headroom 30"]
  ],
  [
    "lowers it with a margin on one beyond it",
    [at(1, 0.5, { spread: 0.49 }), at(20, 0.6, { calls: 75 })],
    ["Headroom 28"]
  ],
  ["allows for noise when a probe confirms the base", [at(20, 2.6), at(8, 1.4, { spread: 0.49 })], ["Headroom 14"]]
]

describe("Bulkhead.adaptive", () => {
  for (const [name, rounds, last, options] of cases) {
    it.effect(name, () =>
      Effect.gen(function* () {
        expect((yield* decisions(rounds, options)).slice(-last.length)).toEqual(last)
      })
    )
  }

  it.effect("takes a small rise soon after its first calls for a better measure of the base", () =>
    Effect.gen(function* () {
      expect(yield* decisions([at(20, 1.3)], {}, 1)).toEqual(["Headroom 27"])
      expect(yield* decisions([at(20, 1.45)], {}, 1)).toEqual(["Probe 10"])
    })
  )

  const lengths: Array<[when: string, calls: number, initial: number, before: Array<Round>]> = [
    ["at first", 18, 100, []],
    ["in its second round", 18, 100, [calm]],
    ["later, for a limit of 100", 45, 100, [calm, calm]],
    ["when latency varies", 34, 20, [calm, at(1, 1, { spread: 0.31 })]],
    ["when it varied a round ago", 71, 20, [at(1, 1, { spread: 0.5 }), calm]],
    ["when it varies wildly", 335, 100, [calm, at(1, 1, { spread: 2 })]],
    ["when it varies under a limit of 3", 33, 20, [calm, at(1, 4, { spread: 0.5 })]],
    ["when it is far from its base", 15, 20, [calm, at(1, 6, clear)]]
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
