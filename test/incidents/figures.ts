/** What a run's calls add up to. */
import type { Timeline } from "./timeline.ts"

export interface Call {
  readonly arrival: number
  attempts: number
  millis: number
  succeeded: boolean
}

/** A call belongs to the time at which it arrived. A mean over no calls is NaN. */
export interface Figures {
  /** The calls of the incident and of a short while after it. For workers, their whole list. */
  readonly calls: number
  /** The percentage of `calls` that succeeded. */
  readonly successes: number
  /** The percentage of successes among the calls after the incident. */
  readonly afterwards: number
  /** Requests sent for each call of the incident itself. For workers, for each job. */
  readonly load: number
  /** The mean time of a success among `calls`, and of a failure. */
  readonly successMillis: number
  readonly failureMillis: number
  /** From the end of the incident to the arrival of the last call that failed, as a mean over the runs. */
  readonly recoveryMillis: number
}

const mean = <A>(items: ReadonlyArray<A>, valueOf: (item: A) => number): number =>
  items.reduce((sum, item) => sum + valueOf(item), 0) / items.length

const percentSucceeded = (calls: ReadonlyArray<Call>): number => 100 * mean(calls, (call) => Number(call.succeeded))

/** With a list of jobs, how many calls fall into the incident depends on the contender, so all of them count. */
export const figuresOf = (
  runs: ReadonlyArray<ReadonlyArray<Call>>,
  { counted, end, start }: Timeline,
  isList: boolean
): Figures => {
  const all = runs.flat()
  const until = (time: number) => (isList ? all : all.filter(({ arrival }) => arrival >= start && arrival < time))
  const calls = until(counted)
  const millisOf = (succeeded: boolean) =>
    mean(
      calls.filter((call) => call.succeeded === succeeded),
      (call) => call.millis
    )
  return {
    calls: calls.length,
    successes: percentSucceeded(calls),
    afterwards: percentSucceeded(all.filter(({ arrival }) => arrival >= end)),
    load: mean(until(end), (call) => call.attempts),
    successMillis: millisOf(true),
    failureMillis: millisOf(false),
    recoveryMillis: mean(runs, (run) => Math.max(0, (run.findLast((call) => !call.succeeded)?.arrival ?? 0) - end))
  }
}
