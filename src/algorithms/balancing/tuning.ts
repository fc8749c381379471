/** The constants of balancing. Times are milliseconds. */
export const tuning = {
  /** The target that is drawn by weight is compared with this many others, however many there are. */
  challengers: 4,
  /** Draws that may hit a target which the call cannot use, before the tier is searched. */
  draws: 4,

  /** A mean latency rests on no more answers than this, so that it follows a change. */
  latencySamples: 20,
  /** The spread of latencies is the same for all targets, so it can rest on more. */
  spreadSamples: 100,
  /** Of the logarithm of latency: before any answer, and at least. The floor keeps small differences from counting. */
  spread: { atFirst: 0.5, least: 0.25 },
  /** A target is slower only if it is by this many standard errors, so that chance does not override the weights. */
  standardErrors: 2.5,
  /** Evidence fades by e in so many calls for each target, or in this time. Then one call looks at a slow target again. */
  fadesIn: { calls: 60, millis: 300_000 },
  /** A call is overdue at this multiple of the longest recent answer, which shrinks by `fade` with each answer. */
  overdue: { factor: 2, fade: 0.99 },
  /** An overdue call that has taken this long has met a hang, also where no timeout says so. */
  hang: 1000,
  /** A silent target gets another call after this long, or after half of its silence, since one connection may be at fault. */
  silentGap: 2000,

  /** A target is strained at this multiple of its best mean latency, if its load has grown too. The best is forgotten by a factor of e in `fadesIn.millis`. */
  strain: { factor: 2, leastSamples: 5 },
  /** After a strain the pool needs every target for this long, and rests one only after so many failures in a row. During a strain, rests are this short. */
  needed: { millis: 300_000, streak: 8, rest: 250 },

  /** A failure rate rests on no more calls than this. */
  failureSamples: 50,
  /** A target of which nothing is known is taken to fail one call in so many. */
  priorCalls: 20,
  /** What is presumed of a target's failure rate counts as much as so many of its calls. */
  presumedCalls: 5,
  /** No target is held to a better standard. */
  leastFailureRate: 0.015,
  /** The log of the odds at which a target is an outlier: about four failures in a row beside a healthy one. */
  outlierScore: 12,
  /** When every target in use has failed so many calls in a row, the fault is not one target's. */
  commonStreak: 3,
  rest: { first: 4000, factor: 3, longest: 30_000 },
  /** After a rest, a target's share grows from `least` to the whole in this time. */
  warmUp: { least: 0.1, millis: 10_000 },
  /** The longest wait that is believed. After it one refusal, which costs the caller nothing, asks again. */
  longestPause: 300_000
} as const
