/** How a breaker with no settings tells an outage from a partial fault, and what it does during one and after it. Times are milliseconds. */

export const rules = {
  /** A run of failures opens the circuit if recent runs give it less than this chance: once in hours, at hundreds of calls a second. */
  chance: 1e-6,
  /** Two calls with three retries each. */
  shortestRun: 8,
  /** However bad a dependency usually is, an outage must still show. */
  longestRun: 200,
  /** Runs are forgotten, and what is usual is learnt anew, over about this many successes. */
  memoryOfRuns: 500,
  memoryOfUsual: 50,
  /** A circuit that closes again this soon was opened by a mere run, which is then learnt from. */
  falseAlarm: 1000,
  /** A call that fails after both of these has hung. */
  hang: { millis: 1000, timesUsual: 5 },
  /** A break is a share of the outage so far, so that noticing its end costs little beside it. */
  pause: { share: 0.2, least: 100, most: 3000 },
  /** A busy service loses more by noticing late, so its break lasts for only so many calls, down to these milliseconds. */
  busyPause: { calls: 100, least: 500 },
  /** How long a call waits for the circuit. It outlasts three retries, and sees the next probe. */
  wait: 3000,
  /** Until an outage is this old it may be a blip, and many calls wait. After that, only enough to hold a pool of workers. */
  young: 6000,
  waiters: { young: 500, old: 10, timesUsual: 2 },
  /** After this long with no call, an outage is taken for a new one. */
  silence: 10_000,
  /** After an outage this long, the dependency may be cold or have a backlog. */
  realOutage: 3000,
  /** The calls that wait for room after it get this many times the usual time, if that is more than `wait`. */
  waitsForRoom: 2
} as const

/** The length of a run that is no chance, where a failure is followed by another with the probability `again`. */
const tellingRun = (again: number): number =>
  Math.min(rules.longestRun, Math.max(rules.shortestRun, Math.ceil(Math.log(rules.chance) / Math.log(again))))

/** Moves a mean towards a value. An outlier counts for little, so that the start of a slowdown does not become the norm. */
const towards = (mean: number, value: number, count: number): number =>
  count === 1 ? value : mean + (Math.min(value, 3 * mean + 1) - mean) / Math.min(count, rules.memoryOfUsual)

/** What the outcomes of a dependency's calls show. */
export class Evidence {
  /** Of its successes. The time is NaN until there is one. */
  usualMillis = NaN
  usualConcurrency = 0
  /** The failures since the last success. */
  run = 0
  private succeededAt = -Infinity
  private successes = 0
  private running = 0
  private begun = 0
  /** The number of the youngest call that has succeeded. */
  private answered = 0
  /** The runs that have ended by themselves, and their failures. Both fade. */
  private runs = 0
  private failures = 0

  get isIdle(): boolean {
    return this.running === 0
  }

  /** Gives the call its number. */
  begin(): number {
    this.running++
    return ++this.begun
  }

  /** Every call that has begun ends so, whatever else is told of it. */
  end(): void {
    this.running--
  }

  hasHung(millis: number): boolean {
    return millis >= rules.hang.millis && !(millis < rules.hang.timesUsual * this.usualMillis)
  }

  /** Whether a call that has failed after `millis` shows a hang of the whole dependency, and not of one replica or request. */
  isSilent(millis: number, time: number): boolean {
    return this.hasHung(millis) && time - this.succeededAt >= millis / 2
  }

  /** Whether the circuit should open. In a hang, the calls that got no answer meanwhile count towards the run. */
  fail(millis: number, time: number): boolean {
    const run = Math.max(++this.run, this.isSilent(millis, time) ? this.begun - this.answered : 0)
    // Two failures are added, so that a few runs say little.
    return run >= tellingRun((this.failures - this.runs) / (this.failures + 2))
  }

  /** What is seen in a recovery is not usual, or the ramp after a relapse would start at the load that caused it. */
  succeed(number: number, millis: number, time: number, isRecovering: boolean): void {
    this.succeededAt = time
    const kept = 1 - 1 / rules.memoryOfRuns
    this.failures = this.failures * kept + this.run
    this.runs = this.runs * kept + Math.min(1, this.run)
    this.run = 0
    this.answered = Math.max(this.answered, number)
    if (isRecovering) return
    this.usualMillis = towards(this.usualMillis, millis, ++this.successes)
    this.usualConcurrency = towards(this.usualConcurrency, this.running + 1, this.successes)
  }

  /** The run was an outage, which says nothing of the runs that are usual. */
  forgetRun(): void {
    this.run = 0
    this.answered = this.begun
  }
}

/** The break before the next probe, and how long that probe holds up the one after it. `age` is that of the outage. */
export const pauseAt = (age: number, callsMeanwhile: number): number => {
  const { busyPause, pause } = rules
  const most = Math.min(pause.most, Math.max(busyPause.least, (age * busyPause.calls) / (callsMeanwhile + 1)))
  return Math.min(most, Math.max(pause.least, pause.share * age))
}

export const waitersAt = (age: number, { usualConcurrency }: Evidence): number =>
  rules.waiters[age < rules.young ? "young" : "old"] + Math.ceil(rules.waiters.timesUsual * usualConcurrency)
