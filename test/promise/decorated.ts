/** Compiled under both kinds of decorators, and run, by `resilient.test.ts`. */
import { Caching, Retry, Telemetry } from "effect-resilience"
import { Guard, resilient } from "effect-resilience/promise"

const operations = new Set<string | undefined>()
const layer = Telemetry.listen(({ execution }) => void operations.add(execution.operation))
const retry = Guard.make(Retry.make({ delay: 0 }), { layer })
const cache = Guard.make(Caching.make({ ttl: "1 hour" }))

class Client {
  static tries = 0
  tries = 0

  @resilient(retry)
  async fetch(prefix: string): Promise<string> {
    if (++this.tries < 3) throw new Error("busy")
    return `${prefix} ${this.tries}`
  }

  @resilient(retry, { operation: "connect" })
  static async open(): Promise<number> {
    if (++this.tries < 2) throw new Error("busy")
    return this.tries
  }

  @resilient(cache, (id: number) => ({ key: id }))
  async find(id: number): Promise<string> {
    return `${id}:${++this.tries}`
  }
}

const client = new Client()
const found = async () => [await client.find(1), await client.find(1), await client.find(2)]
console.log(JSON.stringify([await client.fetch("try"), await Client.open(), await found(), [...operations]]))
