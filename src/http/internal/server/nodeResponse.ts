/** Node's requests and responses, as far as a limit needs them, and how to follow a response without changing its methods. */

interface Emitter {
  on(event: "close", listener: () => void): unknown
}

/** Node's own request, or that of Express or Fastify. */
export interface NodeRequest {
  readonly method?: string | undefined
  readonly httpVersionMajor?: number | undefined
  readonly raw?: { readonly httpVersionMajor: number } | undefined
  readonly url?: string | undefined
  readonly headers: Readonly<Record<string, string | ReadonlyArray<string> | undefined>>
  /** Express and Fastify set it, by the proxies that they were told to trust. */
  readonly ip?: string | undefined
  readonly socket: Emitter & {
    readonly remoteAddress?: string | undefined
    readonly destroyed?: boolean
    end?(text: string, done: () => void): unknown
  }
}

export interface NodeResponse {
  statusCode: number
  readonly headersSent: boolean
  readonly writableFinished: boolean
  readonly socket?: unknown
  getHeader(name: string): unknown
  getHeaders(): object
  setHeader(name: string, value: string): unknown
  end(body: string): unknown
  destroy(): unknown
  on(event: "close" | "finish", listener: () => void): unknown
}

/** Fastify's. It keeps the headers of other hooks to itself until it sends. */
export interface NodeReply {
  readonly raw: NodeResponse
  getHeaders(): object
  headers(values: Record<string, string>): unknown
  send(body: string): unknown
}

/** The responses that wait on a connection behind another. They get no event of their own if it closes. */
const pipelined = new WeakMap<Emitter, Set<() => void>>()

const waitingOn = (socket: Emitter): Set<() => void> => {
  const known = pipelined.get(socket)
  if (known !== undefined) return known
  const listeners = new Set<() => void>()
  pipelined.set(socket, listeners)
  socket.on("close", () => listeners.forEach((listener) => listener()))
  return listeners
}

/** Calls `done` once, when the response has been sent or the client has left. That may be before this returns. */
export const onEnded = (socket: NodeRequest["socket"], response: NodeResponse, done: () => void): void => {
  if (socket.destroyed || response.writableFinished) return done()
  const waiting = response.socket === null ? waitingOn(socket) : undefined
  let isOver = false
  const end = (): void => {
    if (isOver) return
    isOver = true
    waiting?.delete(end)
    done()
  }
  waiting?.add(end)
  response.on("finish", end)
  response.on("close", end)
}

/** The pause between two looks is at least so many milliseconds, and else this share of the time so far. */
const looks = { least: 10, share: 0.1 }

/** Node has no event for the start of a response, so this looks for it. Returns how to stop. */
export const onHeadersSent = (response: NodeResponse, sent: () => void): (() => void) => {
  let timer: ReturnType<typeof setTimeout>
  const lookLater = (waited: number): void => {
    const pause = Math.max(looks.least, Math.round(waited * looks.share))
    timer = setTimeout(() => (response.headersSent ? sent() : lookLater(waited + pause)), pause)
  }
  lookLater(0)
  return () => clearTimeout(timer)
}
