/**
 * Stands in for a shared limiter during an outage. It holds each limit twice: as this process's share, and whole, going
 * on from what the fleet was last known to have used. So an outage does not hand out a spent quota again.
 */
import * as Effect from "effect/Effect"
import * as MutableRef from "effect/MutableRef"
import type { Call } from "../../core/internal/call.ts"
import { Limiter } from "../../strategies/internal/limiter.ts"
import type { LimiterSettings } from "../../strategies/internal/limiterOptions.ts"
import type { States } from "../../strategies/internal/limiterStates.ts"
import type { Stats } from "../../strategies/RateLimiter.ts"
import type { Fleet } from "./fleet.ts"

const withShares = (fleet: Fleet, settings: LimiterSettings): LimiterSettings => {
  const shares = settings.limits.map((rule) => ({
    ...rule,
    limit: fleet.localLimit(rule.limit),
    burst: fleet.localLimit(rule.burst)
  }))
  return { ...settings, limits: [...shares, ...settings.limits] }
}

export class LocalLimiter extends Limiter {
  private readonly fleet: Fleet

  constructor(fleet: Fleet, name: string, settings: LimiterSettings, time: number) {
    super(name, withShares(fleet, settings), time)
    this.fleet = fleet
  }

  /** The shares keep what they have used, or each of many short outages would grant a new one. */
  goOnFrom(heard: States): void {
    MutableRef.update(this.states.ref, (states) => [...states.slice(0, heard.length), ...heard])
    this.onQueueChange(undefined)
  }

  override configure(settings: LimiterSettings, call: Call): void {
    super.configure(withShares(this.fleet, settings), call)
  }

  /** Shows the tighter of each pair. */
  override stats(call: Call): Effect.Effect<Stats, unknown> {
    return Effect.map(super.stats(call), (stats) => {
      const wholes = stats.limits.slice(stats.limits.length / 2)
      const limits = wholes.map((whole, i) => (whole.available < stats.limits[i]!.available ? whole : stats.limits[i]!))
      return { ...stats, limits }
    })
  }
}
