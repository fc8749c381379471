/** The HTTP clients of the configuration in force. */
import { Engine } from "../../http/kind.ts"
import type { Call } from "../../kernel/call/call.ts"
import type { Prepared } from "./prepare.ts"

export class Clients {
  /** A client that is removed goes on as it was for those who hold it. */
  readonly engines = new Map<string, Engine>()
  readonly inUse = new Set<string>()

  /** Returns the names of those that were added, changed or removed. */
  commit({ clients, config }: Prepared, call: Call): ReadonlyArray<string> {
    for (const [name, { parts }] of clients) {
      const engine = this.engines.get(name)
      if (engine === undefined) this.engines.set(name, new Engine(parts))
      else engine.retune(parts, call)
      call.observer?.inUse(this.engines.get(name)!, call)
    }
    const removed = [...this.engines].filter(([name]) => !Object.hasOwn(config.http ?? {}, name))
    for (const [name, engine] of removed) {
      call.observer?.inUse(engine, call, "removed")
      // One that is in use keeps its place, so that it follows the configuration again if it comes back.
      if (!this.inUse.has(name)) this.engines.delete(name)
    }
    return [...clients.keys(), ...removed.map(([name]) => name)]
  }
}
