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
const rounding = 1e-12

const fits = (used: number, limit: number): boolean => used <= limit * (1 + rounding)

/** The part of `permits` that there is room for. */
const partThatFits = (permits: number, used: number, limit: number): number =>
  fits(used + permits, limit) ? permits : Math.max(0, limit - used)

/**
 * What a window was charged and had no room for. It takes permits as they come back, before any call does. It is kept
 * apart from what is used, so that lowering a limit makes no debt of calls that were within the old one.
 */
export interface Indebted {
  readonly debt: number
}

export interface Window extends Indebted {
  readonly start: number
  readonly used: number
}

const charged = ({ debt, start, used }: Window, limit: number, cost: number): Window => {
  const paid = partThatFits(debt + cost, used, limit)
  return { start, used: used + paid, debt: debt + cost - paid }
}

/** A wait of less than an instant counts as over, so a window that ends within one counts as ended. */
const windowAt = (state: Window, { limit, window }: Limit, now: number): Window => {
  const passed = Math.floor((now - state.start + instant) / window)
  if (passed <= 0) return state
  const debt = Math.max(0, state.debt - (passed - 1) * limit)
  return charged({ start: state.start + passed * window, used: 0, debt }, limit, 0)
}

/** Windows follow each other without a gap, from the moment the limiter was made. */
export const fixedWindow: Algorithm<Window> = {
  initial: (_, now) => ({ start: now, used: 0, debt: 0 }),
  capacity: ({ limit }) => limit,
  available: (state, limit, now) => {
    const { debt, used } = windowAt(state, limit, now)
    return limit.limit - used - debt
  },
  waitFor: (state, limit, now, cost) => {
    const { debt, start, used } = windowAt(state, limit, now)
    if (fits(used + debt + cost, limit.limit)) return 0
    return start + Math.max(1, Math.ceil((debt + cost) / limit.limit - rounding)) * limit.window - now
  },
  take: (state, limit, now, cost) => charged(windowAt(state, limit, now), limit.limit, cost),
  refund: (state, limit, now, cost, takenAt) => {
    const { debt, start, used } = windowAt(state, limit, now)
    if (takenAt + instant < start) return { start, used, debt }
    const forgiven = Math.min(debt, cost)
    return { start, used: Math.max(0, used - (cost - forgiven)), debt: debt - forgiven }
  }
}

/** What is missing from the bucket, so that a change of its size leaves used tokens used. */
export interface Bucket {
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
export interface Segments extends Segment, Indebted {
  readonly first: number
  readonly older: ReadonlyArray<Segment>
}

const noSegments: Segments = { first: -Infinity, last: -Infinity, used: 0, older: [], debt: 0 }

const heldAt = (state: Segments, window: number, now: number): number => {
  if (state.last + window <= now) return 0
  let held = state.used
  for (const segment of state.older) if (segment.last + window > now) held += segment.used
  return held
}

/** Each segment that comes back by `now` is taken again by the debt at that moment, until none is left. */
const repaidBy = (state: Segments, { limit, window }: Limit, now: number): Segments => {
  if (state.debt === 0 || (state.older[0] ?? state).last + window > now) return state
  let { debt, first } = state
  let segments: Array<Segment> = [...state.older, state]
  let held = segments.reduce((sum, { used }) => sum + used, 0)
  while (debt > 0 && segments[0]!.last + window <= now) {
    const back = segments.shift()!
    held = segments.length === 0 ? 0 : held - back.used
    const paid = partThatFits(debt, held, limit)
    if (paid === 0) continue
    first = back.last + window
    segments.push({ last: first, used: paid })
    held += paid
    debt -= paid
    // From here on each window repeats the one before, so all but the last can be skipped.
    const skipped = Math.min(Math.ceil(debt / limit) - 1, Math.floor((now - first) / window))
    if (!(skipped > 0 && fits(held, limit))) continue
    first += skipped * window
    segments = segments.map(({ last, used }) => ({ last: last + skipped * window, used }))
    debt = Math.max(0, debt - skipped * limit)
  }
  const { last, used } = segments.pop()!
  return { first, last, used, older: segments, debt }
}

const waitWithoutDebt = (state: Segments, { limit, window }: Limit, now: number, cost: number): number => {
  let held = heldAt(state, window, now)
  if (fits(held + cost, limit)) return 0
  for (const { last, used } of state.older) {
    if (last + window <= now) continue
    held -= used
    if (fits(held + cost, limit)) return last + window - now
  }
  return state.last + window - now
}

export const slidingWindow: Algorithm<Segments> = {
  initial: () => noSegments,
  capacity: ({ limit }) => limit,
  available: (before, limit, now) => {
    const state = repaidBy(before, limit, now)
    return limit.limit - heldAt(state, limit.window, now) - state.debt
  },
  waitFor: (state, limit, now, cost) => {
    if (state.debt === 0) return waitWithoutDebt(state, limit, now, cost)
    const repaid = repaidBy(state, limit, Infinity)
    const from = Math.max(now, repaid.last)
    return from - now + waitWithoutDebt(repaid, limit, from, cost)
  },
  take: (before, limit, now, cost) => {
    const { segments, window } = limit
    const state = repaidBy(before, limit, now)
    const { first, last, older, used } = state
    const paid = partThatFits(state.debt + cost, heldAt(state, window, now), limit.limit)
    const debt = state.debt + cost - paid
    if (paid === 0) return { first, last, used, older, debt }
    if (now - first < window / segments) return { first, last: now, used: used + paid, older, debt }
    const isHeld = (segment: Segment): boolean => segment.last + window > now
    return {
      first: now,
      last: now,
      used: paid,
      older: isHeld(state) ? [...older.filter(isHeld), { last, used }] : noSegments.older,
      debt
    }
  },
  refund: (before, limit, now, cost, takenAt) => {
    const repaid = repaidBy(before, limit, now)
    const forgiven = Math.min(repaid.debt, cost)
    const state = { ...repaid, debt: repaid.debt - forgiven }
    const less = <S extends Segment>(segment: S): S => ({
      ...segment,
      used: Math.max(0, segment.used - (cost - forgiven))
    })
    if (takenAt + instant > state.first) return less(state)
    const own = state.older.find(({ last }) => last >= takenAt)
    return { ...state, older: state.older.map((segment) => (segment === own ? less(segment) : segment)) }
  }
}
