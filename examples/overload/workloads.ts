/** Workloads on which an overload strategy can do more harm than leaving it out, each with the bounds that it should keep. */
import type { Effect } from "effect"
import { Bulkhead, Hedging, Pipeline, type Strategy, Throttle, Timeout } from "effect-resilience"
import type { Simulation } from "effect-resilience/testing"

export interface Bound {
  readonly name: string
  /** `without` is the same scenario with only the timeout. */
  readonly figure: (result: Simulation.Result, without: Simulation.Result) => number
  readonly atMost?: number
  readonly atLeast?: number
  readonly unit: "%" | "×" | ""
  readonly needsWithout?: true
}

export interface Workload {
  readonly scenario: Simulation.Scenario
  /** Default 2 s. */
  readonly timeout?: number
  /** Default `Bulkhead.adaptive()`. */
  readonly strategy?: Effect.Effect<Strategy.Strategy<unknown>>
  /** Those that the tests try. Default 12 alone. */
  readonly seeds?: ReadonlyArray<number>
  readonly bounds: ReadonlyArray<Bound>
}

const spread = 0.4
export const ms = (median: number): { readonly median: number; readonly spread: number } => ({ median, spread })
export const capacityOf = (workers: number, median: number): number =>
  (workers * 1000) / (median * Math.exp(spread ** 2 / 2))
export const unloadedP99 = (median: number): number => median * Math.exp(2.326 * spread)
export const last = ({ phases }: Simulation.Result): Simulation.Result["phases"][number] => phases.at(-1)!
const share = ({ offered, succeeded }: { readonly offered: number; readonly succeeded: number }) => succeeded / offered

const rejected = (atMost: number): Bound => ({
  name: "rejected",
  unit: "%",
  atMost,
  figure: (result) => last(result).rejected / last(result).offered
})
const rejectedInAll = (atMost: number): Bound => ({
  ...rejected(atMost),
  figure: ({ total }) => total.rejected / total.offered
})
const succeeded = (atLeast: number): Bound => ({
  name: "succeeded",
  unit: "%",
  atLeast,
  figure: (result) => share(last(result))
})
const goodput = (capacity: number): Bound => ({
  name: "goodput",
  unit: "%",
  atLeast: 0.9,
  figure: (result) => last(result).goodput / capacity
})
const p99 = (unloaded: number, atMost: number): Bound => ({
  name: "p99",
  unit: "×",
  atMost,
  figure: (result) => (last(result).latency?.p99 ?? Infinity) / unloaded
})

const fairness = (result: Simulation.Result) => {
  const shares = last(result).byClient!.map((client) => client.succeeded)
  const sum = (values: Array<number>) => values.reduce((total, value) => total + value, 0)
  return sum(shares) ** 2 / (shares.length * sum(shares.map((value) => value ** 2)))
}

const quiet = Array.from({ length: 9 }, (_, i) => `quiet-${i}`)
export const overloaded = (
  workers: number,
  median: number,
  times = 3
): { readonly workers: number; readonly latency: ReturnType<typeof ms>; readonly rate: number } => ({
  workers,
  latency: ms(median),
  rate: times * capacityOf(workers, median)
})
const settled = { duration: 45_000, script: [{ at: 15_000, label: "Settled" }] }
const seeds = [11, 12, 13, 14]

/** Half of capacity for 40 s and then an overload, of which the minute from 20 s on is measured. */
const overloadedLater = (workers: number, median: number, times: number) => ({
  ...overloaded(workers, median, 0.5),
  duration: 120_000,
  script: [{ at: 40_000, rate: times * capacityOf(workers, median) }, { at: 60_000 }]
})
const pausing = {
  workers: 60,
  latency: ms(30),
  rate: 350,
  duration: 80_000,
  script: Array.from({ length: 9 }, (_, i) => 8000 * (i + 1)).flatMap((at) => [
    { at, workers: 0 },
    { at: at + 700, workers: 60 }
  ])
}
const sharedWell = (workers: number, median: number): Array<Bound> => [
  goodput(capacityOf(workers, median)),
  p99(unloadedP99(median), 3),
  { name: "fairness", unit: "", atLeast: 0.85, figure: fairness }
]

export const workloads: Record<string, Workload> = {
  "Healthy, the 20 s after a 10 s hang": {
    scenario: {
      workers: 200,
      latency: ms(500),
      rate: 200,
      duration: 50_000,
      script: [
        { at: 20_000, outage: "hang" },
        { at: 30_000, outage: "none" }
      ]
    },
    bounds: [rejected(0.2)]
  },
  "Healthy, the 20 s after a pause of 1.5 s": {
    scenario: {
      workers: 200,
      latency: ms(100),
      rate: 1000,
      duration: 41_500,
      script: [
        { at: 20_000, delay: 1500 },
        { at: 21_500, delay: 0 }
      ]
    },
    bounds: [rejected(0.05)]
  },
  "Healthy, but it pauses for 700 ms every 8 s": { scenario: pausing, seeds, bounds: [rejectedInAll(0.02)] },
  "Healthy, the same pauses with a 1 s timeout around the bulkhead": {
    scenario: pausing,
    strategy: Pipeline.make("deadline", [Bulkhead.adaptive(), Timeout.make(1000)]),
    seeds,
    bounds: [rejectedInAll(0.02)]
  },
  "Healthy, the 20 s after a 10 s hang of calls that take 1 s": {
    scenario: {
      workers: 400,
      latency: ms(1000),
      rate: 200,
      duration: 60_000,
      script: [
        { at: 30_000, outage: "hang" },
        { at: 40_000, outage: "none" }
      ]
    },
    timeout: 4000,
    bounds: [rejected(0.2)]
  },
  "Healthy, a batch of 500 every 5 s": {
    scenario: { workers: 1000, latency: ms(100), rate: 0, burst: { size: 500, every: 5000 }, duration: 60_000 },
    bounds: [rejected(0.02)]
  },
  "Healthy, a batch of 400 every 5 s for 50 workers": {
    scenario: { workers: 50, latency: ms(100), rate: 0, burst: { size: 400, every: 5000 }, duration: 120_000 },
    bounds: [rejected(0.02)]
  },
  "Healthy, 2 workers that are 70% busy": {
    scenario: { ...overloaded(2, 100, 0.7), duration: 300_000 },
    bounds: [rejected(0.02)]
  },
  "Healthy, 4 workers that are 90% busy": {
    scenario: { ...overloaded(4, 90, 0.9), duration: 180_000 },
    bounds: [rejected(0.03)]
  },
  "Healthy, 2 s at one and a half times capacity": {
    scenario: {
      ...overloaded(10, 50, 0.5),
      duration: 22_000,
      script: [
        { at: 10_000, rate: 1.5 * capacityOf(10, 50) },
        { at: 12_000, rate: capacityOf(10, 50) / 2 }
      ]
    },
    timeout: 5000,
    bounds: [rejectedInAll(0.05)]
  },
  "Healthy cold start, 40 calls a second of 10 s": {
    scenario: { workers: 2000, latency: ms(10_000), rate: 40, duration: 60_000 },
    timeout: 60_000,
    bounds: [rejected(0.15)]
  },
  "Healthy cold start, 400 calls a second of 1 s": {
    scenario: { workers: 800, latency: ms(1000), rate: 400, duration: 10_000 },
    timeout: 10_000,
    bounds: [rejected(0.15)]
  },
  "Healthy, operations of 2 ms and 500 ms in a shifting mix": {
    scenario: {
      workers: 1000,
      latency: ms(2),
      rate: 400,
      duration: 60_000,
      operations: { quick: ms(2), slow: ms(500) },
      mix: { quick: 0.9, slow: 0.1 },
      script: [1, 2, 3, 4, 5].map((turn) => ({
        at: turn * 10_000,
        mix: turn % 2 === 1 ? { quick: 0.4, slow: 0.6 } : { quick: 0.9, slow: 0.1 }
      }))
    },
    bounds: [rejectedInAll(0.02)]
  },
  "Healthy, the 10 s after 400 ms more of network delay": {
    scenario: { workers: 200, latency: ms(100), rate: 500, duration: 25_000, script: [{ at: 15_000, delay: 400 }] },
    bounds: [rejected(0.25)]
  },
  "Healthy, 2 calls a second, from 30 s after a hang": {
    scenario: {
      workers: 100,
      latency: ms(800),
      rate: 2,
      duration: 600_000,
      script: [{ at: 100_000, outage: "hang" }, { at: 130_000, outage: "none" }, { at: 160_000 }]
    },
    bounds: [rejected(0.05)]
  },
  "Healthy, 2 calls a second, 8 minutes after a hang at start-up": {
    scenario: {
      workers: 100,
      latency: ms(800),
      rate: 2,
      duration: 1_200_000,
      script: [{ at: 3000, outage: "hang" }, { at: 130_000, outage: "none" }, { at: 600_000 }]
    },
    bounds: [rejected(0.05)]
  },
  "Healthy, but 60% of calls time out at any load": {
    scenario: { workers: 1000, latency: { ...ms(100), tail: { share: 0.6, factor: 50 } }, rate: 40, duration: 200_000 },
    bounds: [rejected(0.2)]
  },
  "Healthy, but 8% of calls take 25 times as long": {
    scenario: {
      duration: 120_000,
      rate: 130,
      workers: 500,
      latency: { median: 45, tail: { share: 0.08, factor: 25 } }
    },
    bounds: [rejected(0.02)]
  },
  "Three clients of a dependency that thrashes, a minute after an overload": {
    scenario: {
      duration: 150_000,
      rate: 49,
      workers: 13,
      clients: 3,
      latency: ms(130),
      thrashing: { halfAt: 55 },
      script: [
        { at: 15_000, rate: 291 },
        { at: 60_000, rate: 49 },
        { at: 120_000, label: "Later" }
      ]
    },
    bounds: [succeeded(0.9)]
  },
  "Overload, half the calls 2 ms and half 500 ms": {
    scenario: { ...overloaded(50, 251), ...settled, latency: { ...ms(2), tail: { share: 0.5, factor: 250, spread } } },
    // The p99 of all calls is the p98 of the slow half.
    bounds: [goodput(capacityOf(50, 251)), p99(500 * Math.exp(2.054 * spread), 1.8)]
  },
  "Overload of 8 cores that thrash, after 15 s": {
    scenario: { ...overloaded(8, 100), ...settled, thrashing: { halfAt: 48 } },
    bounds: [goodput(capacityOf(8, 100))]
  },
  "Overload from 20 clients, after 4 minutes": {
    scenario: { ...overloaded(50, 200), clients: 20, duration: 300_000, script: [{ at: 240_000 }] },
    bounds: sharedWell(50, 200)
  },
  "Overload from 20 clients with a 10 s timeout, after 4 minutes": {
    scenario: { ...overloaded(40, 400), clients: 20, duration: 300_000, script: [{ at: 240_000 }] },
    timeout: 10_000,
    seeds,
    bounds: sharedWell(40, 400)
  },
  "Twice capacity from 7 clients that were healthy, after 20 s": {
    scenario: { ...overloadedLater(35, 60, 2), clients: 7 },
    seeds,
    bounds: sharedWell(35, 60)
  },
  "Overload from 20 clients that were healthy, after 20 s": {
    scenario: { ...overloadedLater(100, 200, 3), clients: 20 },
    seeds,
    bounds: sharedWell(100, 200)
  },
  "Overload, from 15 s after calls became half as long again": {
    scenario: { ...overloaded(50, 100), duration: 80_000, script: [{ at: 20_000, slowdown: 1.5 }, { at: 35_000 }] },
    bounds: [goodput(capacityOf(50, 150))]
  },
  "Overload of a server that sheds": {
    scenario: { ...overloaded(20, 100), ...settled, queueLimit: 0 },
    bounds: [
      goodput(capacityOf(20, 100)),
      { name: "shed", unit: "%", atMost: 0.35, figure: (result) => 1 - last(result).accepted / last(result).sent }
    ]
  },
  "Overload by one key of ten, with `fair`": {
    scenario: {
      ...overloaded(20, 100),
      ...settled,
      keys: { noisy: 0.82, ...Object.fromEntries(quiet.map((key) => [key, 0.02])) }
    },
    strategy: Bulkhead.adaptive({ fair: true }),
    bounds: [
      {
        ...succeeded(0.95),
        name: "the worst quiet key",
        figure: (result) => Math.min(...quiet.map((key) => share(last(result).byKey![key]!)))
      }
    ]
  },
  "Throttle, 60% fail at any load": {
    scenario: {
      workers: 100,
      latency: ms(100),
      rate: 100,
      errorRate: 0.6,
      duration: 180_000,
      script: [{ at: 60_000 }]
    },
    strategy: Throttle.make(),
    bounds: [succeeded(0.2)]
  },
  "Throttle, 80% fail at any load, 10 calls a second": {
    scenario: { workers: 100, latency: ms(100), rate: 10, errorRate: 0.8, duration: 600_000, script: [{ at: 60_000 }] },
    strategy: Throttle.make(),
    bounds: [succeeded(0.14)]
  },
  "Throttle, the 10 s after an outage": {
    strategy: Throttle.make(),
    scenario: {
      duration: 37_000,
      rate: 140,
      workers: 90,
      latency: ms(230),
      script: [
        { at: 15_000, outage: "refuse" },
        { at: 27_000, outage: "none" }
      ]
    },
    bounds: [succeeded(0.8)]
  },
  "Throttle, calls of 20 s and a tenth refused at once": {
    scenario: { workers: Infinity, latency: ms(20_000), rate: 50, refusalRate: 0.1, duration: 60_000 },
    timeout: 60_000,
    strategy: Throttle.make(),
    bounds: [succeeded(0.85)]
  },
  "Throttle at ten times capacity, a twentieth of it critical": {
    scenario: {
      workers: 100,
      latency: ms(50),
      rate: 500,
      quota: 50,
      priorities: { critical: 0.05, low: 0.5 },
      ...settled
    },
    strategy: Throttle.make(),
    bounds: [
      {
        name: "low calls that succeed, against critical ones",
        unit: "×",
        atMost: 0.1,
        figure: (result) => share(last(result).byPriority.low) / share(last(result).byPriority.critical)
      }
    ]
  },
  "Adaptive hedging, 20 workers 93% busy": {
    scenario: { ...overloaded(20, 100, 0.93), duration: 120_000 },
    strategy: Hedging.adaptive(),
    bounds: [
      {
        name: "p99 against none",
        unit: "×",
        atMost: 1.25,
        needsWithout: true,
        figure: ({ total }, without) => total.latency!.p99 / without.total.latency!.p99
      }
    ]
  },
  "Adaptive hedging, 10 workers 93% busy with calls of 3 s": {
    scenario: { workers: 10, latency: { median: 3000 }, rate: 3, duration: 600_000 },
    timeout: 10_000,
    strategy: Hedging.adaptive(),
    bounds: [
      {
        name: "succeeded against none",
        unit: "×",
        atLeast: 0.9,
        needsWithout: true,
        figure: ({ total }, without) => total.succeeded / without.total.succeeded
      }
    ]
  },
  "Adaptive hedging, the first 5 minutes of 20 s calls": {
    scenario: { workers: 1000, latency: ms(20_000), rate: 1, duration: 300_000 },
    timeout: 120_000,
    strategy: Hedging.adaptive(),
    bounds: [{ name: "requests a call", unit: "×", atMost: 1.2, figure: ({ total }) => total.sent / total.offered }]
  }
}
