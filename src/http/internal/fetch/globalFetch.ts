/**
 * The global `fetch`, as it is at each request, so that a mock or an instrument that is installed later is heeded. The
 * global may lead back to the client. Such an echo must go straight to the `fetch` that was there before.
 */
import { type AsyncStorage, asyncStorage } from "../../../kernel/runtime/asyncStorage.ts"
import { type Input, isRequest } from "./fetchArguments.ts"

export type Fetch = (input: Input, init?: RequestInit) => Promise<Response>

interface Pending {
  readonly url: string
  readonly signal: unknown
}

const urlOf = (input: Input): string => (isRequest(input) ? input.url : String(input))

export class GlobalFetch {
  private readonly original: Fetch = globalThis.fetch
  /** The attempts that were given to another global than the original, and have not been answered. */
  private readonly pending = new Set<Pending>()
  private storage: AsyncStorage<Pending> | undefined = undefined
  private calling = false
  private readonly client: Fetch

  constructor(client: Fetch) {
    this.client = client
  }

  /** Whether a call of the client is one of its own attempts, come back through the global. */
  isEcho(init: RequestInit | undefined): boolean {
    if (this.pending.size === 0) return false
    if (this.calling) return true
    if (this.storage !== undefined) return this.pending.has(this.storage.getStore()!)
    return [...this.pending].some(({ signal }) => signal === init?.signal)
  }

  readonly beneath: Fetch = (input, init) => {
    const { original } = this
    return original(input, init)
  }

  /** Where the attempts of a call go. Without async storage an echo can only be suspected, which must end the loop too. */
  routeFor(input: Input): Fetch {
    const suspect =
      this.pending.size > 0 && this.storage === undefined && [...this.pending].some(({ url }) => url === urlOf(input))
    return suspect ? this.beneath : this.current
  }

  private readonly current: Fetch = (input, init) => {
    const fetch: Fetch = globalThis.fetch
    return fetch === this.original || fetch === this.client
      ? this.beneath(input, init)
      : this.through(fetch, input, init)
  }

  private async through(fetch: Fetch, input: Input, init: RequestInit | undefined): Promise<Response> {
    const attempt = { url: urlOf(input), signal: init?.signal }
    const send = (): Promise<Response> => {
      this.calling = true
      try {
        return fetch(input, init)
      } finally {
        this.calling = false
      }
    }
    this.storage ??= asyncStorage()
    this.pending.add(attempt)
    try {
      return await (this.storage === undefined ? send() : this.storage.run(attempt, send))
    } finally {
      this.pending.delete(attempt)
    }
  }
}
