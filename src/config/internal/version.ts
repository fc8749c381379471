/** One pipeline as one configuration made it. */
import { type Call, runWork } from "../../kernel/call/call.ts"
import { watched } from "../../kernel/call/observer.ts"
import { type Lasting, PipelineCore } from "../../kernel/pipeline/pipeline.ts"
import { readingsOfAll } from "../../kernel/pipeline/readings.ts"
import { type Core, coreOf } from "../../kernel/strategy/core.ts"
import type { Chain } from "./chain.ts"
import type { PipelineSnapshot } from "./types.ts"

export class Version {
  readonly core: PipelineCore
  readonly chain: Chain
  private readonly notes: ReadonlyArray<string>

  constructor(known: Lasting, chain: Chain, notes: ReadonlyArray<string>) {
    this.core = new PipelineCore(known.name, chain.parts, known)
    // Its parts learn which pipeline they are in, for what is done to them before the first call.
    this.core.link(runWork)
    this.chain = chain
    this.notes = notes
  }

  warnings(): ReadonlyArray<string> {
    return [...this.core.warnings(), ...this.notes]
  }

  snapshot(time: number): PipelineSnapshot {
    return {
      strategies: this.cores().map((core) => ({
        kind: core.kind,
        name: core.name,
        state: core.parts === undefined ? { ...core.readings?.(time) } : readingsOfAll([core], time)
      })),
      warnings: this.warnings()
    }
  }

  /** Gives its strategies their gauges before any call does. */
  show(call: Call): void {
    for (const core of this.cores()) {
      if (core.readings !== undefined) watched(call, { pipeline: this.core.name, strategy: core.name }, core)
    }
  }

  /** Leaves only the gauges of the version that is in its place now, if there is one. */
  giveWayTo(next: Version | undefined, call: Call): void {
    const staying = new Set(next?.cores())
    for (const core of this.cores()) {
      if (!staying.has(core))
        call.observer?.watch({ pipeline: this.core.name, strategy: core.name }, core, call, "removed")
    }
    next?.show(call)
  }

  private cores(): ReadonlyArray<Core> {
    return this.chain.parts.map(coreOf)
  }
}
