export type Growth = "exponential" | "linear" | "constant"
export type Jitter = "none" | "proportional" | "full" | "decorrelated"

export interface Backoff {
  readonly delay: number
  readonly backoff: Growth
  readonly factor: number
  readonly maxDelay: number
  readonly jitter: Jitter
}

const plainDelay = ({ backoff, delay, factor }: Backoff, attempt: number): number => {
  if (backoff === "constant" || delay === 0) return delay
  return backoff === "linear" ? delay * (attempt + 1) : delay * factor ** attempt
}

/** The delays of one run of retries. Each call gives the next, from a random number in [0, 1). */
export const delays = (options: Backoff): ((random: number) => number) => {
  const { jitter, maxDelay } = options
  let attempt = 0
  let previous = 0

  // Polly's curve f = 2^t · tanh(√(4t)) at t = attempt + random, divided by 2^attempt. That cannot overflow, and as a
  // multiplier it suits every kind of growth.
  const decorrelated = (random: number): number => {
    const curve = 2 ** random * Math.tanh(Math.sqrt(4 * (attempt + random)))
    const multiplier = (curve - previous) / 1.4
    previous = curve / 2
    return multiplier
  }

  const jittered = (plain: number, random: number): number => {
    if (jitter === "none") return Math.min(plain, maxDelay)
    if (jitter === "full") return Math.min(plain, maxDelay) * random
    const delay = plain * (jitter === "proportional" ? 0.75 + 0.5 * random : decorrelated(random))
    // Clipping would bring all callers back in step, so what passes the cap is spread over its last quarter.
    return delay <= maxDelay ? delay : maxDelay * (0.75 + 0.25 * random)
  }

  return (random) => {
    const delay = jittered(plainDelay(options, attempt), random)
    attempt++
    return delay
  }
}
