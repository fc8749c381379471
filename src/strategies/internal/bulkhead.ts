/** A gate whose permits come back when the call ends. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Ref from "effect/Ref"
import { BulkheadRejected, type Source } from "../../core/Errors.ts"
import { priorities } from "../../core/internal/ambient.ts"
import type { Call, Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import { rejection, report } from "../../core/internal/report.ts"
import type { Stats } from "../Bulkhead.ts"
import type { BulkheadControl, BulkheadSettings } from "./bulkheadOptions.ts"
import { Gate, Pass, type Refusal } from "./gate.ts"
import type { QueueSettings } from "./queueOptions.ts"

export const refusal = (
  call: Call,
  source: Source,
  onRejected: BulkheadSettings["onRejected"],
  reason: Refusal
): Effect.Effect<never, BulkheadRejected> => {
  const error = Effect.fail(rejection(BulkheadRejected, { source, reason }))
  return report(call, source, onRejected, () => ({ _tag: "BulkheadFull", reason }), error)
}

/** Permits are counted in millionths, as integers, so that fractional costs add up and cancel exactly. */
export const unit = 1e6

export const unitsOf = (call: Call): number => Math.floor(call.cost * unit)

export abstract class Slots extends Gate implements BulkheadControl {
  abstract readonly kind: string
  abstract readonly name: string
  abstract override options: QueueSettings & Pick<BulkheadSettings, "onRejected">
  abstract readonly limit: number
  private readonly held = Ref.makeUnsafe(0)

  abstract setLimit(limit: number): void

  protected abstract fits(call: Call, units: number, held: number): boolean

  protected get inUse(): number {
    return Ref.getUnsafe(this.held) / unit
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      call.observer?.watch(source, this)
      const pass = new Pass(this, call, source, next)
      return Effect.onExitPrimitive(pass, (exit) => (pass.held ? this.release(call, exit) : undefined))
    }
  }

  readings(): Stats {
    const { inUse, limit } = this
    return { limit, inUse, available: Math.max(0, limit - inUse), queued: this.queue?.permits ?? 0 }
  }

  stats(): Effect.Effect<Stats> {
    return Effect.succeed(this.readings())
  }

  atRest(): boolean {
    return this.inUse === 0 && this.queue === undefined
  }

  protected override rankOf(call: Call): number {
    return priorities.indexOf(call.priority)
  }

  protected tryTake({ call }: Pass): boolean {
    const units = unitsOf(call)
    if (units > 0 && !this.fits(call, units, Ref.getUnsafe(this.held))) return false
    this.count(call, units)
    return true
  }

  protected count(_call: Call, units: number): void {
    this.held.ref.current += units
  }

  protected refuse({ call, source }: Pass, reason: Refusal): Effect.Effect<never, unknown> {
    return refusal(call, source, this.options.onRejected, reason)
  }

  private release(call: Call, exit: Exit.Exit<unknown, unknown>): undefined {
    this.count(call, -unitsOf(call))
    if (this.queue === undefined) return undefined
    if (Exit.hasInterrupts(exit)) this.drainAfterInterruption()
    else this.drain()
    return undefined
  }
}

export class FixedSlots extends Slots {
  readonly kind = "bulkhead"
  readonly name: string
  options: BulkheadSettings

  constructor(name: string | undefined, options: BulkheadSettings) {
    super()
    this.name = name ?? this.kind
    this.options = options
  }

  get limit(): number {
    return this.options.limit
  }

  setLimit(limit: number): void {
    this.options = { ...this.options, limit }
    this.drain()
  }

  retune(fresh: FixedSlots): Core {
    this.options = fresh.options
    this.drain()
    return this
  }

  protected capacity(): number {
    return this.options.limit
  }

  protected fits(_call: Call, units: number, held: number): boolean {
    return held + units <= this.options.limit * unit
  }
}
