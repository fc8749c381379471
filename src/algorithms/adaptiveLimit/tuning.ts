/** The constants of the adaptive limit, each with its reason. Times are in milliseconds. */
export const tuning = {
  // Rounds
  /** The very first calls meet the shortest queue, so a round starts as small as gives a usable mean. */
  roundCalls: 20,
  /** Under a limit of 1 or 2, that many calls would take too long. */
  fewestCalls: 8,
  /** A round stops at this relative error: well below any tolerance. */
  precision: 0.05,
  /** It also stops after this many round trips, since a late decision costs more than a rough one. */
  roundTrips: 5,
  /** While calls are held back from a dependency that may be healthy, a round is shorter still. */
  hurriedRoundTrips: 2,
  /** A round does not wait for the rest of its calls, which may hang. */
  awaitedShare: 0.9,
  /** Those count as this much longer than they have taken so far, or the mean would be too low. */
  straggler: 1.3,
  /** But as at most this many usual calls, or one that hangs would look like a queue. */
  longestStraggler: 4,
  /** A round that this many times its size have overtaken is waiting for calls that hang. */
  abandonedAfter: 50,
  /** Added to each latency: smaller differences are the scheduler's, not a queue's. */
  timerNoise: 0.5,
  /** How much of the spread and the throughput a round inherits, since a queue hides one and a probe the other. */
  inherited: 0.95,
  /** A few calls understate their spread: with this many, a round's error is doubled. */
  smallSample: 4,
  /** No round counts as more exact than this, or a steady dependency's slightest drift would be news. */
  leastError: 0.01,
  /** A difference of this many standard errors is taken for real. */
  sigmas: 2,

  // Operations
  /** Bounds the memory. Further operations share a weight with the calls that name none. */
  mostOperations: 32,
  /** Before this many calls, an operation's weight is a guess, and would pass for a change in latency. */
  knownAfter: 10,
  /** A weight follows this many of the latest calls. */
  weightMemory: 100,

  // Growth
  /** The limit grows by half in a round trip. Calls this slow can wait for only a few of those, so it doubles. */
  doublingFrom: 800,

  // Suspicion
  /** So many very slow calls in a row are no chance, and a round in a growing queue would end too late. */
  slowRun: 6,
  /** A suspect limit leaves this much over what is in use: random arrivals fit, and a growing queue does not. */
  headroom: 1.2,
  /** Latency that stays level for this many rounds is the new baseline. A queue that others fill is seldom so still. */
  levelRounds: 3,

  // Probes
  /** A probe goes down to this share of the estimated knee, so that a baseline that is too high shows. */
  probeShare: 0.75,
  /** Its first cut is to no less than this share, since the dependency may only have become slower. */
  deepestCut: 0.25,
  /** Each further cut is to this share: enough for a fall in latency to stand out from the noise. */
  furtherCut: 0.6,
  /** In a queue, latency falls as the cut does. A fall below this power of the cut was only the last of the queue. */
  fall: 0.15,
  /** Scheduled probes fall on multiples of this on the wall clock. One costs about 1% of the goodput in between. */
  probePeriod: 32_768,
  /** For slow calls the period doubles until it holds this many round trips, to keep that cost down. */
  periodRoundTrips: 16,
  /** A scheduled probe lasts at least this long, to overlap with those of clients whose clocks differ a little. */
  shortestProbe: 700,

  // Congestion
  /** The limit aims this far below the tolerance, or halfway to it if that is more, for noise and for `ownQueue`. */
  margin: 0.3,
  /** Each client may queue this many calls on top, as in Vegas. That favours small shares, so they even out. */
  ownQueue: 1.5,
  /** A round moves the limit this much of the way, to damp its noise. */
  gain: 0.7,
  /** A limit that has sunk to this share calls for a probe. Shares among clients seldom shift so far. */
  collapse: 0.3,
  /** Congestion ends after this many rounds with spare permits: more than the lull while other clients probe. */
  calmRounds: 6,
  /** Failures of fewer than this share of the calls are too few to tell whether they come with load. */
  shedShare: 0.2,
  /** The concurrency at which a dependency sheds is believed for this many rounds, as each new try costs calls. */
  ceilingRounds: 10,

  // Stalls
  /** A stall takes at least this many timeouts in a row, and at most the second number. */
  timeoutRun: { least: 10, most: 100 },
  /** In between, it takes a run that the usual share of timeouts would bring about this rarely. */
  timeoutRunChance: 1e-6,
  /** The gap between trial calls: they must not pile up, nor leave a recovery unnoticed for long. */
  trialGap: { least: 250, most: 5000 },
  /** The gap grows to this share of the stall's age, since the trials of many clients can keep a dependency down. */
  trialBackoff: 1 / 15,

  // Waiting for a permit
  /** A call waits for two round trips, so that the limit can grow, within these bounds. */
  wait: { least: 5000, most: 30_000 },
  /** Random arrivals lengthen the queue of a dependency that keeps up by about this many calls. */
  growthByChance: 10,
  /** More arrivals than this for each served call are an overload at once. */
  steepDemand: 2.25,
  /** A queue that grows more gently is an overload once it holds this much work. */
  longestBacklog: 1500,
  /** An overload is over after this long without a rejection, or after `roundTrips` if that is longer. */
  shortestCalm: 1000,
  /** For as long again as it lasted, up to this, a growing queue is more likely the same overload than a new peak. */
  overloadMemory: 5000
} as const
