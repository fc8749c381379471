import { instant } from "./instant.ts"

/** One rate limit. `window` is in milliseconds. */
export interface Limit {
  readonly limit: number
  readonly window: number
  readonly burst: number
  readonly segments: number
}

/**
 * A rate-limiting algorithm, as pure functions of its state. Times are monotonic milliseconds. The limiter looks ahead
 * by calling `take` on states that it then throws away, so no function may change the state it is given.
 */
export interface Algorithm<State = unknown> {
  initial(limit: Limit, now: number): State
  /** The most permits that one call can ever get. */
  capacity(limit: Limit): number
  available(state: State, limit: Limit, now: number): number
  /** The milliseconds until `cost` permits are available if nobody takes any: 0 for now. `cost` is within capacity. */
  waitFor(state: State, limit: Limit, now: number, cost: number): number
  take(state: State, limit: Limit, now: number, cost: number): State
  /** Takes back `cost` of the permits that were taken at `takenAt`. Without it, permits are never refunded. */
  refund?(state: State, limit: Limit, now: number, cost: number, takenAt: number): State
}

/** Ten costs of 0.1 must fit a limit of 1, whatever rounding makes of their sum. */
const fits = (used: number, limit: number): boolean => used <= limit * (1 + 1e-12)

interface Window {
  readonly start: number
  readonly used: number
}

/** A wait of less than an instant counts as over, so a window that ends within one counts as ended. */
const windowAt = (state: Window, { window }: Limit, now: number): Window => {
  const passed = Math.floor((now - state.start + instant) / window)
  return passed === 0 ? state : { start: state.start + passed * window, used: 0 }
}

/** Windows follow each other without a gap, from the moment the limiter was made. */
export const fixedWindow: Algorithm<Window> = {
  initial: (_, now) => ({ start: now, used: 0 }),
  capacity: ({ limit }) => limit,
  available: (state, limit, now) => limit.limit - windowAt(state, limit, now).used,
  waitFor: (state, limit, now, cost) => {
    const { start, used } = windowAt(state, limit, now)
    return fits(used + cost, limit.limit) ? 0 : start + limit.window - now
  },
  take: (state, limit, now, cost) => {
    const { start, used } = windowAt(state, limit, now)
    return { start, used: used + cost }
  },
  refund: (state, limit, now, cost, takenAt) => {
    const { start, used } = windowAt(state, limit, now)
    return { start, used: takenAt + instant < start ? used : Math.max(0, used - cost) }
  }
}

/** What is missing from the bucket, so that a change of its size leaves used tokens used. */
interface Bucket {
  readonly at: number
  readonly missing: number
}

const missingAt = ({ at, missing }: Bucket, { limit, window }: Limit, now: number): number =>
  Math.max(0, missing - (Math.max(0, now - at) * limit) / window)

export const tokenBucket: Algorithm<Bucket> = {
  initial: (_, now) => ({ at: now, missing: 0 }),
  capacity: ({ burst }) => burst,
  available: (state, limit, now) => limit.burst - missingAt(state, limit, now),
  waitFor: (state, limit, now, cost) => {
    const needed = missingAt(state, limit, now) + cost
    return fits(needed, limit.burst) ? 0 : ((needed - limit.burst) * limit.window) / limit.limit
  },
  take: (state, limit, now, cost) => ({ at: now, missing: missingAt(state, limit, now) + cost }),
  refund: (state, limit, now, cost) => ({ at: now, missing: Math.max(0, missingAt(state, limit, now) - cost) })
}

/** Permits taken within one segment's length of each other. They come back together, a window after the last. */
interface Segment {
  readonly last: number
  readonly used: number
}

/** The newest segment, and the older ones, oldest first. Those change only when a segment ends. */
interface Segments extends Segment {
  readonly first: number
  readonly older: ReadonlyArray<Segment>
}

const noSegments: Segments = { first: -Infinity, last: -Infinity, used: 0, older: [] }

const heldAt = (state: Segments, window: number, now: number): number => {
  if (state.last + window <= now) return 0
  let held = state.used
  for (const segment of state.older) if (segment.last + window > now) held += segment.used
  return held
}

export const slidingWindow: Algorithm<Segments> = {
  initial: () => noSegments,
  capacity: ({ limit }) => limit,
  available: (state, { limit, window }, now) => limit - heldAt(state, window, now),
  waitFor: (state, { limit, window }, now, cost) => {
    let held = heldAt(state, window, now)
    if (fits(held + cost, limit)) return 0
    for (const { last, used } of state.older) {
      if (last + window <= now) continue
      held -= used
      if (fits(held + cost, limit)) return last + window - now
    }
    return state.last + window - now
  },
  take: (state, { segments, window }, now, cost) => {
    if (cost === 0) return state
    const { first, last, older, used } = state
    if (now - first < window / segments) return { first, last: now, used: used + cost, older }
    const isHeld = (segment: Segment): boolean => segment.last + window > now
    return {
      first: now,
      last: now,
      used: cost,
      older: isHeld(state) ? [...older.filter(isHeld), { last, used }] : noSegments.older
    }
  },
  refund: (state, _, __, cost, takenAt) => {
    const less = <S extends Segment>(segment: S): S => ({ ...segment, used: Math.max(0, segment.used - cost) })
    if (takenAt >= state.first) return less(state)
    const own = state.older.find(({ last }) => last >= takenAt)
    return { ...state, older: state.older.map((segment) => (segment === own ? less(segment) : segment)) }
  }
}
