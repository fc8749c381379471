/** The adaptive limit's transitions. The baseline is 100, and the tolerance 1.5. */
import { describe, expect, it } from "@effect/vitest"
import type { Round } from "../../../src/algorithms/adaptiveLimit/round.ts"
import {
  afterAnswer,
  afterRound,
  isCongested,
  type Measuring,
  probe,
  stall,
  type State
} from "../../../src/algorithms/adaptiveLimit/states.ts"

const bounds = { min: 1, max: 1000, initial: 100, tolerance: 1.5 }
const baseline = { latency: 100, error: 0.01 }
const clear = { _tag: "Clear", limit: 40, baseline, inDoubt: false } as const
const congested = { _tag: "Congested", limit: 40, baseline, usual: 125, highestLimit: 40, calmRounds: 0 } as const

const at = (inFlight: number, latency: number, more: Partial<Round> = {}): Round => ({
  latency,
  error: 0.01,
  spread: 0,
  millis: latency,
  inFlight,
  peakInFlight: inFlight,
  timedOut: false,
  timeoutShare: 0,
  shedsAbove: undefined,
  ...more
})
const repeat = (count: number, round: Round) => Array.from({ length: count }, () => round)
const show = ({ _tag, baseline, limit }: State) => `${_tag} ${Math.round(limit)} at ${baseline?.latency.toFixed(0)}`

/** Each state that the rounds lead to. */
const walk = (from: State, rounds: ReadonlyArray<Round>, more: Partial<typeof bounds> = {}) =>
  rounds.map((round) => (from = afterRound(from as Measuring, round, { ...bounds, ...more })))

type Case = [name: string, from: State, rounds: Array<Round>, last: Array<string>, bounds?: Partial<typeof bounds>]

const check = (cases: Array<Case>) => {
  for (const [name, from, rounds, last, more] of cases)
    it(name, () => expect(walk(from, rounds, more).slice(-last.length).map(show)).toEqual(last))
}

describe("Without congestion, an adaptive limit", () => {
  check([
    ["averages its baseline with a like round", clear, [at(10, 102)], ["Clear 40 at 101"]],
    ["but not with one that filled the limit", clear, [at(40, 102)], ["Clear 59 at 100"]],
    ["follows a baseline that fell", clear, [at(10, 50)], ["Clear 40 at 50"]],
    ["bears a rise within tolerance", clear, [at(10, 140)], ["Clear 40 at 100"]],
    ["looks into that rise if the limit is full", clear, [at(40, 140)], ["Suspect 40 at 100"]],
    ["forgets one slow round", clear, [at(10, 900), at(14, 100)], ["Suspect 14 at 100", "Clear 40 at 100"]],
    [
      "accepts a rise that does not fill the limit, with no cut",
      clear,
      repeat(4, at(10, 200)),
      ["Suspect 14 at 100", "Clear 14 at 200"]
    ],
    ["probes one that does, below the knee", clear, [at(10, 200), at(14, 200)], ["Probing 5 at 100"]]
  ])

  it("doubts a baseline that it has raised, until a scheduled probe confirms it", () => {
    const raised = walk(clear, repeat(4, at(10, 200))).at(-1)!
    const tested = walk(probe(raised as typeof clear, at(10, 200), true), [at(8, 200)])
    expect([raised, ...tested]).toMatchObject([{ inDoubt: true }, { _tag: "Clear", limit: 13.5, inDoubt: false }])
  })
})

describe("A probe", () => {
  const probing = probe(clear, at(40, 800), false)

  check([
    [
      "that finds the baseline returns to just past the knee",
      probe(clear, at(40, 200), false),
      [at(15, 100)],
      ["Congested 26 at 100"]
    ],
    [
      "cuts again while latency falls",
      probing,
      [at(10, 200), at(6, 120), at(4, 100)],
      ["Probing 6 at 100", "Probing 4 at 100", "Congested 8 at 100"]
    ],
    [
      "that changes nothing takes the latency for the baseline",
      probing,
      repeat(2, at(10, 800)),
      ["Probing 10 at 100", "Clear 40 at 800"]
    ],
    [
      "finds a dependency that is both slower and full",
      probing,
      [at(10, 300), ...repeat(3, at(6, 300))],
      ["Congested 20 at 300"]
    ],
    [
      "takes a little that is left after a fall for the queue of others",
      probing,
      [at(10, 140), at(6, 140)],
      ["Congested 8 at 100"]
    ],
    ["does not cut below min", { ...probing, limit: 10 }, [at(10, 200)], ["Probing 10 at 100"], { min: 10 }],
    [
      "takes no vague round for proof of a queue",
      probe(clear, at(40, 140), false),
      repeat(2, at(21, 120, { error: 0.2 })),
      ["Probing 21 at 100", "Clear 40 at 120"]
    ]
  ])

  it("cuts to a quarter at most, and shows congestion only once latency has fallen", () => {
    const states = [probing, ...walk(probing, [at(10, 800)]), ...walk(probing, [at(10, 200)])]
    expect([probing.limit, states.map(isCongested)]).toEqual([10, [false, false, true]])
  })
})

describe("A scheduled probe", () => {
  const probing = probe(congested, at(40, 160), true)

  check([
    [
      "goes on while it finds less than the baseline",
      probing,
      [at(19, 60), at(11, 60)],
      ["Probing 11 at 60", "Congested 20 at 60"]
    ],
    ["keeps the baseline if latency fell, but not that far", probing, [at(19, 130)], ["Congested 32 at 100"]],
    ["raises it if the cut changed nothing", probing, [at(19, 160)], ["Congested 40 at 157"]]
  ])
})

describe("Under congestion, an adaptive limit", () => {
  check([
    ["holds at its target", congested, [at(40, 127)], ["Congested 40 at 100"]],
    ["shrinks above it", congested, [at(40, 180)], ["Congested 32 at 100"]],
    ["grows below it", congested, [at(40, 100)], ["Congested 47 at 100"]],
    ["also with the least tolerance", congested, [at(40, 100)], ["Congested 42 at 100"], { tolerance: 1.1 }],
    ["does not grow while it is unused", congested, [at(10, 100)], ["Congested 40 at 100"]],
    ["gives up what is unused if others fill the queue", congested, [at(10, 200)], ["Congested 8 at 100"]],
    [
      "lets a small share grow where a large one shrinks",
      { ...congested, limit: 2, highestLimit: 2 },
      [at(2, 150)],
      ["Congested 3 at 100"]
    ],
    ["forgets one leap", congested, [at(40, 900), at(40, 120)], ["Suspect 40 at 100", "Congested 40 at 100"]],
    [
      "takes a leap that a cut does not undo for the baseline",
      congested,
      [...repeat(2, at(40, 400)), ...repeat(3, at(10, 400))],
      ["Congested 40 at 400"]
    ],
    ["tests a baseline that fell a lot", congested, [at(40, 50)], ["Probing 30 at 50"]],
    ["probes when it has lost most of its limit", { ...congested, limit: 11 }, [at(11, 160)], ["Probing 5 at 100"]],
    ["is clear after six calm rounds", congested, repeat(6, at(10, 100)), ["Congested 40 at 100", "Clear 40 at 100"]],
    [
      "stays where the dependency sheds for ten rounds",
      clear,
      [at(40, 100, { shedsAbove: 20 }), ...repeat(11, at(20, 100))],
      ["Congested 20 at 100", "Congested 24 at 100"]
    ]
  ])
})

describe("A stall", () => {
  const stalled = stall(clear, bounds)

  it("ends with one quick answer, or with twenty slow ones", () => {
    const answers = [
      afterAnswer(stalled, 200, 30, bounds),
      afterAnswer({ ...stalled, slowAnswers: 18 }, 300, 30, bounds),
      afterAnswer({ ...stalled, slowAnswers: 19 }, 300, 30, bounds)
    ]
    expect(answers.map(show)).toEqual(["Congested 30 at 100", "Stalled 1 at 100", "Congested 1 at 100"])
  })

  it("ends with any answer if there is no baseline yet", () => {
    expect(afterAnswer({ ...stalled, baseline: undefined }, 9000, 0, bounds)).toMatchObject({
      _tag: "Starting",
      limit: 1
    })
  })
})
