/** One pipeline as one configuration made it. */
import { type Core, coreOf } from "../../kernel/core.ts"
import { describe } from "../../kernel/describe.ts"
import type { Observer } from "../../kernel/observer.ts"
import { PipelineCore } from "../../kernel/pipeline.ts"
import { readingsOfAll } from "../../kernel/readings.ts"
import { warnings } from "../../kernel/warnings.ts"
import type { Chain } from "./chain.ts"
import type { PipelineSnapshot } from "./types.ts"

export const chaosWarning = (path: string): string => `${path} has no effect, since the program does not allow chaos.`

export class Version {
  readonly core: PipelineCore
  readonly chain: Chain
  readonly disarmed: ReadonlyArray<string>

  constructor(name: string, chain: Chain, disarmed: ReadonlyArray<string>) {
    this.core = new PipelineCore(name, chain.parts)
    this.chain = chain
    this.disarmed = disarmed
  }

  snapshot(time: number): PipelineSnapshot {
    return {
      strategies: this.cores().map((core) => ({
        kind: core.kind,
        name: core.name,
        state: core.parts === undefined ? { ...core.readings?.(time) } : readingsOfAll([core], time)
      })),
      warnings: [...warnings(describe(this.core)).map(({ message }) => message), ...this.disarmed.map(chaosWarning)]
    }
  }

  /** Gives its strategies their gauges before any call does. */
  show(observer: Observer): void {
    for (const core of this.cores()) {
      if (core.readings !== undefined) observer.watch({ pipeline: this.core.name, strategy: core.name }, core)
    }
  }

  /** Leaves only the gauges of the version that is in its place now, if there is one. */
  giveWayTo(next: Version | undefined, observer: Observer): void {
    const staying = new Set(next?.cores())
    for (const core of this.cores()) {
      if (!staying.has(core)) observer.watch({ pipeline: this.core.name, strategy: core.name }, undefined)
    }
    next?.show(observer)
  }

  private cores(): ReadonlyArray<Core> {
    return this.chain.parts.map(coreOf)
  }
}
