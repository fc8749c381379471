/** Models of servers. None learns that a caller has left, so each works on until it has an answer. */
import type { Time } from "./clocks.ts"
import type { Luck } from "./luck.ts"

/** A status, or the code of a network error. */
export type Answer = 200 | 500 | 502 | 503 | "ECONNREFUSED" | "ECONNRESET"

export interface Attempt {
  readonly call: number
  /** From 0. */
  readonly number: number
  readonly answer: (answer: Answer) => void
}

export interface Scene {
  readonly time: Time
  readonly luck: Luck
  /** The usual calls a second, which a server with a capacity is sized for. */
  readonly rate: number
  /** When the incident starts and ends. */
  readonly start: number
  readonly end: number
}

export type Server = (scene: Scene) => (attempt: Attempt) => void

/** What a request meets instead of a healthy server. Without `millis`, the answer takes the usual time. */
export type Fault = { readonly answer: Answer; readonly millis?: number } | "hang"

const usualMillis = 50

export const refused: Fault = { answer: "ECONNREFUSED", millis: 1 }
export const badGateway: Fault = { answer: 502, millis: 5 }
export const serverError: Fault = { answer: 500 }
export const slow = (seconds: number): Fault => ({ answer: 200, millis: 1000 * seconds })

export const routeOf = (luck: Luck, call: number): number => Math.floor(5 * luck("route", call))

export const isDuring = ({ end, start, time }: Scene): boolean => time.now >= start && time.now < end

/** Within 40% of the mean, in whole milliseconds as fake timers need them. */
const latency = ({ luck }: Scene, { call, number }: Attempt, mean: number): number =>
  Math.round(mean * (0.6 + 0.8 * luck("latency", call, number)))

const reply = (scene: Scene, attempt: Attempt, fault: Fault = { answer: 200 }): void => {
  if (fault === "hang") return
  scene.time.after(latency(scene, attempt, fault.millis ?? usualMillis), () => attempt.answer(fault.answer))
}

export type Condition = (scene: Scene, attempt: Attempt) => boolean

/** A server without a limit. During the incident, the requests that meet every condition get the fault. */
export const faulty =
  (fault: Fault, ...conditions: ReadonlyArray<Condition>): Server =>
  (scene) =>
  (attempt) =>
    reply(scene, attempt, isDuring(scene) && conditions.every((holds) => holds(scene, attempt)) ? fault : undefined)

/** During the incident, it serves this share of the usual rate, and refuses the rest at once. */
export const shedding =
  (share: number): Server =>
  (scene) => {
    const perMilli = (share * scene.rate) / 1000
    const burst = Math.max(2, 200 * perMilli)
    let tokens = burst
    let filledAt = 0
    return (attempt) => {
      if (!isDuring(scene)) return reply(scene, attempt)
      tokens = Math.min(burst, tokens + (scene.time.now - filledAt) * perMilli)
      filledAt = scene.time.now
      if (tokens < 1) return reply(scene, attempt, { answer: 503, millis: 5 })
      tokens--
      reply(scene, attempt)
    }
  }

/** Threads behind a queue without a bound, which can serve `headroom` times the usual rate, or times 1 a second. */
const makePool = (scene: Scene, headroom: number, slowdown: () => number, onServed = () => {}) => {
  const perMilli = (headroom * Math.max(1, scene.rate)) / 1000
  const threads = Math.ceil(perMilli * usualMillis)
  const running = new Set<Attempt>()
  const queue: Array<Attempt> = []
  const serve = (attempt: Attempt) => {
    running.add(attempt)
    scene.time.after(latency(scene, attempt, (slowdown() * threads) / perMilli), () => {
      if (!running.delete(attempt)) return
      onServed()
      const next = queue.shift()
      if (next !== undefined) serve(next)
      attempt.answer(200)
    })
  }
  return {
    threads,
    requestsPerThread: () => (running.size + queue.length) / threads,
    add: (attempt: Attempt) => {
      if (running.size < threads) serve(attempt)
      else queue.push(attempt)
    },
    crash: () => {
      for (const attempt of [...running, ...queue.splice(0)]) reply(scene, attempt, { answer: "ECONNRESET", millis: 1 })
      running.clear()
    }
  }
}

/** It usually runs at 80% of its capacity, of which the incident leaves this share. */
export const queueing =
  (share: number): Server =>
  (scene) =>
    makePool(scene, 1.25, () => (isDuring(scene) ? 1 / share : 1)).add

const coldStart = {
  /** Warm, it can serve twice the usual rate, and cold a quarter of it. */
  headroom: 2,
  slowdown: 8,
  /** These three are requests for each thread: how many warm it, and how many inside are moderate, and fatal. */
  warming: 25,
  moderate: 3,
  fatal: 20,
  restartMillis: 5000
}

/** Down during the incident, and cold after it. Only moderate load warms it, and a long queue kills it again. */
export const cold: Server = (scene) => {
  const { fatal, headroom, moderate, restartMillis, slowdown, warming } = coldStart
  let coldness = 0
  let downUntil = 0
  const warmUp = () => {
    if (pool.requestsPerThread() < moderate) coldness = Math.max(0, coldness - 1 / (warming * pool.threads))
  }
  const pool = makePool(scene, headroom, () => 1 + (slowdown - 1) * coldness, warmUp)
  const die = (until: number) => {
    pool.crash()
    coldness = 1
    downUntil = until
  }
  scene.time.after(scene.start, () => die(scene.end))
  return (attempt) => {
    if (scene.time.now < downUntil) return reply(scene, attempt, refused)
    pool.add(attempt)
    if (coldness > 0 && pool.requestsPerThread() > fatal) die(scene.time.now + restartMillis)
  }
}

/** Down during the incident, and slower ever after, however many call it. */
export const backSlower =
  (seconds: number): Server =>
  (scene) =>
  (attempt) =>
    reply(scene, attempt, scene.time.now >= scene.end ? slow(seconds) : isDuring(scene) ? badGateway : undefined)
