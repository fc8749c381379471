/** Who calls, and when. */
import type { Time } from "./clocks.ts"
import type { Luck } from "./luck.ts"

export interface Traffic {
  readonly name: string
  /** Calls a second, of all processes together. For workers, what they reach on a healthy server. */
  readonly rate: number
  /** Each has a client of its own. */
  readonly processes: number
  /** A closed loop. Without it, calls arrive at random, whatever became of the earlier ones. */
  readonly loop?: { readonly workers: number; readonly jobs: number }
}

export const traffics = {
  rare: { name: "0.1/s", rate: 0.1, processes: 1 },
  quiet: { name: "1/s", rate: 1, processes: 1 },
  usual: { name: "20/s", rate: 20, processes: 1 },
  busy: { name: "300/s", rate: 300, processes: 1 },
  rareFleet: { name: "20 × 0.1/s", rate: 2, processes: 20 },
  quietFleet: { name: "20 × 1/s", rate: 20, processes: 20 },
  busyFleet: { name: "20 × 15/s", rate: 300, processes: 20 },
  workers: { name: "10 workers", rate: 200, processes: 1, loop: { workers: 10, jobs: 2000 } }
} satisfies Record<string, Traffic>

export interface Callers {
  readonly time: Time
  readonly luck: Luck
  /** When random arrivals stop. */
  readonly until: number
  /** Whether this call follows the one before it at once. */
  readonly isInBurst: (call: number) => boolean
  readonly makeCall: (call: number, done: () => void) => void
}

const arrive = (rate: number, { isInBurst, luck, makeCall, time, until }: Callers, end: () => void): void => {
  let at = 0
  // The arrivals that are still to come count as one.
  let pending = 1
  const done = () => --pending === 0 && end()
  const next = (call: number) => {
    at += isInBurst(call) ? 1 : (-1000 * Math.log(1 - luck("arrival", call))) / rate
    if (at >= until) return void done()
    time.after(Math.floor(at) - time.now, () => {
      pending++
      makeCall(call, done)
      next(call + 1)
    })
  }
  next(0)
}

/** A job that fails is lost, and its worker takes the next a millisecond later. */
const work = (workers: number, jobs: number, { makeCall, time }: Callers, end: () => void): void => {
  let taken = 0
  let working = workers
  const next = () => {
    if (taken < jobs) makeCall(taken++, () => time.after(1, next))
    else if (--working === 0) end()
  }
  for (let worker = 0; worker < workers; worker++) time.after(worker, next)
}

/** Calls `end` once the last call has ended. */
export const startTraffic = ({ loop, rate }: Traffic, callers: Callers, end: () => void): void =>
  loop === undefined ? arrive(rate, callers, end) : work(loop.workers, loop.jobs, callers, end)
