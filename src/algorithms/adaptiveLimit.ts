export interface Bounds {
  readonly min: number
  readonly max: number
  readonly initial: number
  /** How many times its unloaded latency the dependency may take. */
  readonly tolerance: number
}

export interface Observation {
  readonly start: number
  readonly end: number
  readonly inFlight: number
  readonly timeout: boolean
}

export type Reason = "Headroom" | "Queueing" | "Timeouts" | "Probe"

export class AdaptiveLimit {
  limit: number
  constructor(bounds: Bounds) {
    this.limit = bounds.initial
  }
  reset(_bounds: Bounds, limit: number): void {
    this.limit = limit
  }
  record(_observation: Observation): Reason | undefined {
    return undefined
  }
}
