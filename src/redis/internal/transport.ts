/** How a command reaches Redis: through Effect's service, or through a client of ioredis or node-redis. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import * as Predicate from "effect/Predicate"

export type Command = readonly [name: string, ...args: ReadonlyArray<string>]

export interface Transport {
  /** `key` tells a cluster client where to send it. One of the callbacks is called once, unless no answer ever comes. */
  send(
    command: Command,
    key: string | undefined,
    onReply: (reply: unknown) => void,
    onError: (error: unknown) => void
  ): void
  /** Called while Redis has never answered. */
  connect?(): void
  /** Why the client has no connection, if it has said so. */
  lastError?(): unknown
}

export const throughService = (redis: Redis.Redis["Service"], context: Context.Context<never>): Transport => ({
  send: (command, _, onReply, onError) =>
    void Effect.runForkWith(context)(Effect.suspend(() => redis.send(...command))).addObserver((exit) =>
      exit._tag === "Success" ? onReply(exit.value) : onError(Cause.squash(exit.cause))
    )
})

/** A client of ioredis or node-redis, for one server or for a Cluster. */
export interface Client {
  sendCommand(...args: Array<never>): unknown
}

/** What the clients have, between them. */
interface AnyClient {
  call?(...command: Array<string>): Promise<unknown>
  sendCommand(...args: Array<unknown>): Promise<unknown>
  getSlotMaster?: unknown
  getMasterNode?: unknown
  readonly isOpen?: boolean
  connect(): Promise<unknown>
  on?(event: "error" | "ready", listener: (error?: unknown) => void): unknown
}

export const isClient = (value: unknown): value is Client =>
  Predicate.hasProperty(value, "sendCommand") && Predicate.isFunction(value.sendCommand)

const ignore = (): void => {}

/** A cluster client that still fails with a redirection has been sent to and fro, as happens while a slot migrates. */
const asMoving = (error: unknown): never => {
  const text = errorReplyIn(error)
  throw text !== undefined && /^(MOVED|ASK) /.test(text) ? new Error(`TRYAGAIN after ${text}`, { cause: error }) : error
}

export const throughClient = (given: Client): Transport => {
  const client = given as AnyClient
  let lastError: unknown
  // An `error` event with no listener would also end the process.
  client.on?.("error", (error) => {
    // A refused login explains the broken connections that follow it.
    if (!/\b(WRONGPASS|NOAUTH)\b/.test(String(lastError))) lastError = error
  })
  client.on?.("ready", () => (lastError = undefined))
  const send = async (command: Command, key: string | undefined): Promise<unknown> => {
    if (client.call !== undefined) return client.call(command[0].toLowerCase(), ...command.slice(1))
    if (client.getSlotMaster !== undefined) return client.sendCommand(key, false, command).catch(asMoving)
    return client.getMasterNode === undefined ? client.sendCommand(command) : client.sendCommand(false, command)
  }
  return {
    send: (command, key, onReply, onError) => void send(command, key).then(onReply, onError),
    connect: () => {
      if (client.isOpen === false) client.connect().catch(ignore)
    },
    lastError: () => lastError
  }
}

/** The text of an error that Redis itself answered with. `undefined` if the command got no answer. */
export const errorReplyIn = (error: unknown, depth: number = 0): string | undefined => {
  if (!Predicate.isObject(error) || depth > 3) return undefined
  const { cause, message } = error
  // Redis hangs up after a protocol error, which is its answer to a long command from a client that has not logged in.
  const known =
    /^(ERR(?! Protocol error)|NOSCRIPT|NOPERM|WRONGTYPE|OOM|READONLY|MISCONF|NOREPLICAS|TRYAGAIN|CROSSSLOT|MOVED|ASK)\b/
  if (typeof message === "string" && known.test(message)) return message
  // ioredis follows a slot that is on the move, and then gives up in its own words.
  const moving = /Last error: (?:\w+: )?((?:TRYAGAIN|MOVED|ASK) .*)/.exec(String(message))?.[1]
  return moving === undefined ? errorReplyIn(cause, depth + 1) : `TRYAGAIN after ${moving}`
}
