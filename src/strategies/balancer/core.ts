/** A balancer's targets, and how their state passes from one list to the next. */
import * as Effect from "effect/Effect"
import { Pool } from "../../algorithms/balancing/pool.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import type { VerdictOptions } from "../../kernel/outcome/verdict.ts"
import { readingsOfAll } from "../../kernel/pipeline/readings.ts"
import { carryOver, type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { Failover } from "./failover.ts"
import { defaultReader, type Reader } from "./reading.ts"
import { type Built, TargetCore } from "./target.ts"
import type { Site } from "./visit.ts"

export const readingsOfTargets = (targets: ReadonlyArray<TargetCore>, time: number): Readings => ({
  ...readingsOfAll(
    targets.flatMap(({ own }) => own?.core ?? []),
    time
  ),
  targets: targets.length,
  targetsOut: targets.filter(({ freeAt }) => freeAt > time).length
})

export class BalancerCore implements Core {
  readonly kind = "balancer"
  readonly name: string
  readonly pool: Pool<TargetCore> = new Pool()
  private given: VerdictOptions<unknown, unknown>
  private byName: ReadonlyMap<string, TargetCore> = new Map()
  private readonly reader: Reader

  constructor(
    { name, ...given }: VerdictOptions<unknown, unknown> & { readonly name?: string | undefined },
    targets: ReadonlyArray<Built>,
    reader: Reader = defaultReader
  ) {
    this.name = name ?? this.kind
    this.given = given
    this.reader = reader
    this.replace(targets)
  }

  /** Without the values, which are secret. */
  get options(): object {
    return { ...this.given, targets: this.pool.members.map(({ name, tier, weight }) => ({ name, weight, tier })) }
  }

  replace(targets: ReadonlyArray<Built>): void {
    const old = this.byName
    const members = targets.map(({ name, own, tier, value, weight }) =>
      Object.assign(old.get(name) ?? new TargetCore(name, this.pool), { own, tier, value, weight })
    )
    this.pool.replace(members)
    this.byName = new Map(members.map((member) => [member.name, member]))
    for (const [name, target] of old) if (!this.byName.has(name)) target.retire()
  }

  retune(fresh: BalancerCore, call: Call): Core {
    this.given = fresh.given
    this.replace(
      fresh.pool.members.map(({ name, own, tier, value, weight }) => {
        const old = this.peek(name)?.own?.core
        if (own === undefined) old?.retire?.()
        return { name, tier, value, weight, own: own && old ? { ...own, core: carryOver(old, own.core, call) } : own }
      })
    )
    return this
  }

  instances(): Iterable<readonly [string, TargetCore]> {
    return this.byName
  }

  peek(name: string): TargetCore | undefined {
    return this.byName.get(name)
  }

  readings(time: number): Readings {
    return readingsOfTargets(this.pool.members, time)
  }

  atRest(time: number): boolean {
    return this.pool.members.every((target) => target.atRest(time))
  }

  retire(): void {
    for (const target of this.pool.members) target.retire()
  }

  link(next: Step, pipeline: string | undefined): Step {
    const { pool, reader } = this
    const site: Site = {
      pool,
      next,
      source: sourceOf(this, pipeline),
      read: (call, exit) => reader.read(this.given, call, exit),
      discard: (call, exit) => reader.discard(call, exit)
    }
    return (call) => {
      watched(call, site.source, this)
      // The choice and its count must be one step, or calls that start together would all see the same idle target.
      return Effect.suspend(() => new Failover(site, call).run())
    }
  }
}
