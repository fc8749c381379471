/** One target of a balancer: what is known of it, its own strategy, and its face on the status page. */
import * as Effect from "effect/Effect"
import { Member } from "../../algorithms/balancing/member.ts"
import type { Pool } from "../../algorithms/balancing/pool.ts"
import { serving } from "../../algorithms/balancing/standing.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import type { CircuitState } from "../../kernel/call/events.ts"
import type { Readings } from "../../kernel/call/observer.ts"
import { readingsOfAll } from "../../kernel/pipeline/readings.ts"
import type { Core, Outage } from "../../kernel/strategy/core.ts"
import type { Target } from "./options.ts"

/** `"Paused"` is a wait that the target has asked for, and `"Recovering"` the time after an outlier's rest. */
export type State = "Serving" | "Paused" | "Resting" | "Recovering" | "Isolated"

/** The result of `each` for one target. */
export interface Own {
  readonly core: Core
  /** Releases what building it has acquired. */
  close(): void
}

export interface Built extends Target {
  readonly own?: Own | undefined
}

const circuits: Record<State, CircuitState> = {
  Serving: "Closed",
  Paused: "Open",
  Resting: "Open",
  Recovering: "HalfOpen",
  Isolated: "Isolated"
}

export class TargetCore extends Member implements Core {
  readonly kind = "target"
  readonly options = {}
  own: Own | undefined
  outage: Outage | undefined = undefined
  private readonly pool: Pool<TargetCore>
  private isRemoved = false
  /** Hidden from whatever prints the balancer. */
  #value: unknown

  constructor(name: string, pool: Pool<TargetCore>) {
    super(name, pool.yardstick)
    this.pool = pool
  }

  get value(): unknown {
    return this.#value
  }

  set value(value: unknown) {
    this.#value = value
  }

  stateAt(time: number): State {
    if (this.isIsolated) return "Isolated"
    if (this.pausedUntil > time) return "Paused"
    return this.freeAt > time ? "Resting" : this.standing._tag === "Serving" ? "Serving" : "Recovering"
  }

  link(next: Step, pipeline: string | undefined): Step {
    return this.own?.core.link(next, pipeline) ?? next
  }

  readings(time: number): Readings {
    const own = this.own === undefined ? {} : readingsOfAll([this.own.core], time)
    const state = this.stateAt(time)
    const circuit = state === "Serving" ? (own.circuit ?? "Closed") : circuits[state]
    return { ...own, circuit, inFlight: this.inFlight, latencyMillis: this.latency.millis }
  }

  breakLeft(time: number): number {
    return Math.max(0, this.freeAt - time)
  }

  controls({ clock }: Call): Record<"isolate" | "close", Effect.Effect<void>> {
    return {
      isolate: Effect.sync(() => {
        if (!this.isIsolated)
          this.outage = { since: clock.currentTimeMillisUnsafe(), isIsolation: true, failure: undefined }
        this.pool.isolate(this, true)
      }),
      close: Effect.sync(() => {
        this.standing = serving(-Infinity)
        this.pausedUntil = -Infinity
        this.outage = undefined
        this.pool.isolate(this, false)
      })
    }
  }

  /** For the status page. An outage lasts through the rests that follow one another. */
  noteRest(outcome: unknown, isFirst: boolean, wallTime: number): void {
    if (this.isIsolated) return
    const since = isFirst ? wallTime : (this.outage?.since ?? wallTime)
    this.outage = { since, isIsolation: false, failure: outcome === undefined ? undefined : { value: outcome } }
  }

  atRest(time: number): boolean {
    return this.freeAt <= time && (this.own?.core.atRest?.(time) ?? true)
  }

  release(): void {
    if (--this.inFlight === 0 && this.isRemoved) this.retire()
  }

  /** Its strategy lasts until its last call has ended. */
  retire(): void {
    this.isRemoved = true
    if (this.inFlight > 0) return
    this.own?.core.retire?.()
    this.own?.close()
  }
}
