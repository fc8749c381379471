/** Overload scenarios, each with a pipeline of default options beside the naive alternative. The tests use them too. */
import { Effect } from "effect"
import { Budget, Bulkhead, Hedging, Pipeline, Retry, type Strategy, Throttle, Timeout } from "effect-resilience"
import type { Simulation } from "effect-resilience/testing"

type Candidate = readonly [name: string, pipeline: Effect.Effect<Strategy.Strategy<unknown>>]

export interface Case {
  readonly title: string
  readonly description: string
  readonly scenario: Simulation.Scenario
  readonly naive: Candidate
  readonly ours: Candidate
}

const timeout = Timeout.make("1 second")
const timeoutAlone: Candidate = ["1 s timeout", Pipeline.make("naive", [timeout])]
const adaptive: Candidate = ["1 s timeout, adaptive bulkhead", Pipeline.make("ours", [timeout, Bulkhead.adaptive()])]

export const casesFor = (workers: number, latency: { readonly median: number; readonly spread: number }) => {
  /** Calls a second: the workers, divided by the mean of the log-normal latency. */
  const capacity = (workers * 1000) / (latency.median * Math.exp(latency.spread ** 2 / 2))
  const base = { workers, latency }
  const cases = {
    outage: {
      title: "A total outage",
      description: "1000 calls a second, all refused.",
      scenario: { ...base, duration: 30_000, rate: 1000, outage: "refuse" },
      naive: ["3 retries", Pipeline.make("naive", [Retry.make()])],
      ours: ["3 retries with a budget", Effect.map(Budget.make(), (budget) => Retry.make({ budget }))]
    },
    overload: {
      title: "Three times capacity, which halves and returns",
      description: "Half of the workers are gone from 20 s to 40 s.",
      scenario: {
        ...base,
        duration: 60_000,
        rate: 3 * capacity,
        script: [
          { at: 10_000 },
          { at: 20_000, workers: workers / 2 },
          { at: 30_000 },
          { at: 40_000, workers },
          { at: 50_000 }
        ]
      },
      naive: timeoutAlone,
      ours: adaptive
    },
    halfLoad: {
      title: "Half of capacity",
      description: "A fixed limit sized for the mean load rejects its ordinary peaks.",
      scenario: { ...base, duration: 60_000, rate: capacity / 2 },
      naive: [
        "fixed limit at the mean concurrency",
        Pipeline.make("naive", [timeout, Bulkhead.make({ limit: workers / 2 })])
      ],
      ours: adaptive
    },
    critical: {
      title: "Three times capacity, a tenth of it critical",
      description: "A fixed limit with no queue sheds every priority alike.",
      scenario: { ...base, duration: 30_000, rate: 3 * capacity, priorities: { critical: 0.1 } },
      naive: ["fixed limit", Pipeline.make("naive", [timeout, Bulkhead.make({ limit: workers })])],
      ours: adaptive
    },
    tail: {
      title: "A slow tail",
      description: "2% of the calls take 50 times the median.",
      scenario: {
        workers,
        latency: { ...latency, tail: { share: 0.02, factor: 50 } },
        duration: Math.max(30_000, (8000 * 1000) / (0.15 * capacity)),
        rate: 0.15 * capacity,
        interval: 10_000
      },
      naive: ["no hedging", Pipeline.make("naive", [])],
      ours: ["adaptive hedging", Hedging.adaptive()]
    },
    refusal: {
      title: "Nine calls in ten refused",
      description: "The dependency accepts a tenth of the offered load until 40 s.",
      scenario: {
        ...base,
        duration: 110_000,
        rate: capacity / 2,
        quota: capacity / 20,
        script: [{ at: 40_000, quota: Infinity }, { at: 100_000 }]
      },
      naive: ["no throttle", Pipeline.make("naive", [])],
      ours: ["throttle", Throttle.make()]
    }
  } satisfies Record<string, Case>
  return { capacity, cases }
}
