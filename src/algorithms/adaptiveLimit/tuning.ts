/** The constants of the adaptive limit, each with its reason. Times are in milliseconds. */
export const tuning = {
  // Rounds
  roundCalls: 20, // The first calls meet the shortest queue, so a round is as small as gives a usable mean.
  fewestCalls: 8, // Under a limit of 1 or 2, a full round would take too long.
  precision: 0.05, // A round with this relative error is large enough: it is well below the tolerance.
  roundTrips: 5, // No round is longer, since a late decision costs more than a rough one.
  hurriedRoundTrips: 2, // The same while calls are held back from a dependency that may be healthy.
  awaitedShare: 0.9, // A round does not wait for the rest of its calls, which may hang.
  overdue: 1.5, // A call that its caller leaves after so many round trips has been slow, whatever that caller's deadline was.
  straggler: 1.3, // Those count as this much longer than they have taken so far, or the mean would be too low.
  longestStraggler: 4, // But as at most this many usual calls, or one that hangs would look like a queue.
  abandonedAfter: 50, // A round that this many times its calls have overtaken waits for calls that hang.
  inherited: 0.95, // Spread and throughput fade by this in a round: a queue hides one, and a probe the other.

  // Noise
  timerNoise: 0.5, // Added to each latency, since smaller differences are the scheduler's and not a queue's.
  smallSample: 4, // A few calls understate their spread. With this many, a round's error is doubled.
  leastError: 0.01, // Without it, a steady dependency's slightest drift would count as a change.
  sigmas: 2, // Chance makes a difference of this many standard errors in about one round of twenty.

  // Operations
  mostOperations: 32, // Bounds the memory. Further operations share a weight with the calls that name none.
  knownAfter: 10, // Before this many calls, a weight is a guess that would pass for a change in latency.
  weightMemory: 100, // A weight follows this many calls: steady, but able to follow a change.

  // Clear and Suspect
  growth: { least: 0.5, most: 1 }, // For each quick answer while calls wait: by half to double in a round trip.
  doublingFrom: 800, // Calls this slow can wait for only a few round trips, so the limit grows fastest.
  slowRun: 6, // So many very slow calls in a row are no chance, and a round in a growing queue ends too late.
  headroom: 1.2, // A suspect limit is this much over what is in use: chance fits in, and a growing queue does not.
  levelRounds: 3, // Latency that stays for this many rounds is the baseline. Others' queues are seldom so still.

  // Probing
  probeShare: 0.75, // A probe goes to this share of the estimated knee, so that too high a baseline shows.
  deepestCut: 0.25, // Its first cut leaves at least this share, since the dependency may only have become slower.
  furtherCut: 0.6, // Each further cut leaves this share, so that a fall in latency stands out from the noise.
  leastFall: 0.15, // In a queue, latency falls as much as the cut. Below this power of it, the queue has run out.
  probePeriod: 32_768, // Between scheduled probes. One costs about 1% of the goodput of this time.
  periodRoundTrips: 16, // For slow calls the period doubles until it holds this many, to keep that cost down.
  shortestProbe: 700, // A scheduled probe must overlap with those of clients whose clocks differ a little.

  // Congested
  margin: 0.3, // The limit aims this far below the tolerance, or halfway there, to leave room for the next line.
  ownQueue: 1.5, // Each client may queue this many calls on top. That favours small shares, so they even out.
  gain: 0.7, // A round moves the limit this much of the way, to damp its noise.
  collapse: 0.3, // A limit that has sunk to this share calls for a probe. Clients' shares seldom shift so far.
  calmRounds: 6, // Congestion ends after this many rounds with spare permits: more than others' probes last.
  shedShare: 0.2, // Fewer failures than this share are too few to tell whether they come with load.
  ceilingRounds: 10, // For so long a limit stays below where the dependency shed, since each new try costs calls.

  // Stalled
  timeoutRun: 10, // So many timeouts in a row are a stall, without waiting for the end of the round.
  runByChance: 1e-6, // But only if the usual share of timeouts would bring such a run about more rarely than this.
  trialGap: { least: 250, most: 5000 }, // Trial calls must not pile up, nor leave a recovery unnoticed for long.
  unknownRoundTrip: 1000, // Trials are a round trip apart, and one that is not known yet had better be taken as long.
  trialBackoff: 1 / 15, // The gap is this share of the stall's age: many clients' trials can keep a dependency down.

  // Waiting for a permit
  wait: { least: 5000, most: 30_000 }, // A call waits for two round trips, in which the limit can grow.
  growthByChance: 10, // Random arrivals lengthen the queue of a dependency that keeps up by about this many calls.
  steepDemand: 2.25, // More arrivals than this for each served call are an overload at once.
  longestBacklog: 1500, // A queue that grows more gently is an overload once it holds this much work.
  shortestCalm: 1000, // An overload is over after this long without a rejection, or a round if that is longer.
  overloadMemory: 5000 // For up to this long after it, a growing queue is more likely the same one than a new peak.
}

export const within = (value: number, { least, most }: { readonly least: number; readonly most: number }): number =>
  Math.min(most, Math.max(least, value))
