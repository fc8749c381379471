/** What differs between the ways in which a server counts a quota: in a window, or in a bucket. */
import type { Figure, Flight, Load, Totals } from "./traffic.ts"

export interface Tuning {
  readonly lowQuota: number
  readonly maxPause: number
  /** A refusal costs the call nothing but time, so it is worth one to find out that the quota is back sooner. */
  readonly eager: boolean
}

/** The longest that a request is taken to travel. The rest of a slow answer's time is the server's work. */
export const longestTravel = 500

export interface Report extends Figure {
  readonly ended: number
  /** Never more than `maxPause` ahead. */
  readonly resetAt: number
  /** The total sent when it arrived. All that is sent later is surely not in it. */
  readonly sent: Load
}

/** A request at the moment of its answer. `totals` no longer have it in flight. */
export interface Answered {
  readonly flight: Flight
  readonly totals: Totals
  readonly ended: number
  readonly time: number
  readonly refused: boolean
}

/** What is known of a quota, however it is counted. */
export interface Known {
  /** The figure that holds. */
  readonly report: Report
  readonly size: number
  /** With no more than this left, the quota is low. */
  readonly reserve: number
  readonly latency: number
  /** A call was refused with less than this left. */
  readonly leastCost: number
  /** How many times faster the quota falls than this client's calls explain. */
  readonly crowd: number
  /** What the calls take of it. */
  weigh(load: Load): number
  isOver(time: number): boolean
  /** Whether it has lately refused a call. */
  isContested(time: number): boolean
}

/** A time to send, unless an answer comes first. `"findOut"` means one call at a time, and infinity that the quota is in flight. */
export type Advice = number | "findOut"

export interface Counting {
  /** When the server has said that a spent quota is back, if it has. */
  readonly namedReset: number
  /** Less what is in flight. It can be below zero. */
  left(time: number, inFlight: Load): number
  /** Whether a figure that is newer than the report can be about this quota. */
  explains(figure: Figure, time: number): boolean
  spend(time: number, load: Load, inFlight: Load): void
  /** The server did not count the call. */
  refund(load: Load): void
  /** The soonest that the server's word allows `load`, with `ahead` waiting before it. */
  allowedAt(time: number, totals: Totals, ahead: Load, load: Load): number
  advisedAt(time: number, inFlight: Load, load: Load): Advice
  /** When `load` would go if the last of the quota were spread evenly until the reset. */
  spreadAt(time: number, inFlight: Load, load: Load): number
}
