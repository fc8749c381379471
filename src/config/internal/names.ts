/** Names as people type them. */

/** The same for `maxRetries`, `max-retries`, `max_retries` and `MAX RETRIES`. */
export const fold = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "")

/** The one of `names` that `given` is a spelling of. Only case and separators may differ. */
export const spelled = (given: string, names: Iterable<string>): string | undefined => {
  const letters = given.toLowerCase().replace(/[\s_-]/g, "")
  for (const name of names) if (name.toLowerCase() === letters) return name
  return undefined
}

/** An edit adds, drops or changes a letter, or swaps two neighbours. */
const distance = (a: string, b: string): number => {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)]
  for (let i = 0; i < a.length; i++) {
    const [row, next] = [rows[i]!, [i + 1]]
    for (let j = 0; j < b.length; j++) {
      const swap = i > 0 && j > 0 && a[i] === b[j - 1] && a[i - 1] === b[j] ? rows[i - 1]![j - 1]! + 1 : Infinity
      next.push(Math.min(row[j]! + (a[i] === b[j] ? 0 : 1), row[j + 1]! + 1, next[j]! + 1, swap))
    }
    rows.push(next)
  }
  return rows[a.length]![b.length]!
}

/** Comparing more letters than this finds no better guess, and would let a long key cost a long time. */
const longestCompared = 40

const lettersOf = (name: string): string => fold(name.slice(0, longestCompared))

/** One edit in five letters. At one in four, `minDelay` would pass for `maxDelay`. */
export const typoShare = 0.21

/** A name of three or four letters may have a typo too. */
const editShare = (a: string, b: string): number => {
  const length = Math.max(a.length, b.length, 1)
  return distance(a, b) / (length < 3 ? length : Math.max(length, 5))
}

const fewestEdits = (letters: string, names: ReadonlyArray<string>, within: number): string | undefined => {
  let best: string | undefined
  let least = within
  for (const name of names) {
    const share = editShare(letters, lettersOf(name))
    if (share < least) [best, least] = [name, share]
  }
  return best
}

/** What other libraries call our options and kinds. */
const elsewhere: Readonly<Record<string, RegExp>> = {
  maxRetries: /^((max)?(retry|retries)?(attempts|count)|retries|tries|maxtries)$/,
  maxHedges: /^maxhedgedattempts$/,
  delay: /^(waitduration|initialdelay|basedelay|mintimeout)$/,
  maxDelay: /^(exponentialmaxwaitduration|maxtimeout|maxretrydelay)$/,
  factor: /^(exponentialbackoff)?multiplier$/,
  backoff: /^backofftype$/,
  jitter: /^(usejitter|randomize)$/,
  handle: /^(shouldhandle|(retry|record)exceptions)$/,
  ignore: /^(ignoreexceptions|errorfilter)$/,
  limit: /^(permitlimit|tokenlimit|limitforperiod|maxconcurrent(calls)?|capacity)$/,
  window: /^(limitrefreshperiod|replenishmentperiod)$/,
  segments: /^segmentsperwindow$/,
  maxWait: /^maxwaitduration$/,
  duration: /^timeout(duration)?$/,
  breakDuration: /^(resettimeout|halfopenafter|waitdurationinopenstate)$/,
  failureRatio: /^(failureratethreshold|errorthresholdpercentage)$/,
  minimumThroughput: /^(volumethreshold|minthroughput|minimumnumberofcalls)$/,
  samplingDuration: /^rollingcounttimeout$/,
  probes: /^permittednumberofcallsinhalfopenstate$/,
  concurrency: /^bulkhead$/,
  bulkhead: /^concurrency(limiter)?$/,
  circuitBreaker: /^breaker$/,
  timeout: /^timelimiter$/,
  caching: /^cache$/,
  hedging: /^hedge$/
}

const shortestAbbreviation = 4

const abbreviated = (letters: string, names: ReadonlyArray<string>): string | undefined => {
  const longer = names.filter((name) => lettersOf(name).startsWith(letters))
  return letters.length >= shortestAbbreviation && longer.length === 1 ? longer[0] : undefined
}

/**
 * The name that `given` is another library's word for, a typo of, or the start of. With `within`, only a name that takes less
 * than that share of edits.
 */
export const nearest = (given: string, names: Iterable<string>, within?: number): string | undefined => {
  const [letters, all] = [lettersOf(given), [...names]]
  if (within !== undefined) return fewestEdits(letters, all, within)
  return (
    all.find((name) => Object.hasOwn(elsewhere, name) && elsewhere[name]!.test(letters)) ??
    fewestEdits(letters, all, typoShare) ??
    abbreviated(letters, all)
  )
}
