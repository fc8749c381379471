/** What all scripts have in common: Redis's own clock, a deadline, several requests in one call, and checked replies. */
import { type Command, errorReplyIn, type Transport } from "./transport.ts"

export type Argument = string | number

/** Redis's time in microseconds, and then the script's own results. */
export type Reply = readonly [time: number, ...results: ReadonlyArray<Argument>]

/** What a result must be: a number, or a text of some form. */
export type Expected = "number" | RegExp

export interface Script {
  readonly lua: string
  /** The last holds for all further results. */
  readonly results: ReadonlyArray<Expected>
  /** What follows the deadline in `ARGV`, for the requests of one call. */
  pack(
    requests: ReadonlyArray<{ readonly keys: ReadonlyArray<string>; readonly args: ReadonlyArray<Argument> }>
  ): Array<string>
  /** One request's results, or the text of its error. `replies` begins with the time. */
  unpack(replies: ReadonlyArray<unknown>, index: number): unknown
}

// A command that its caller has given up on still runs once Redis gets to it. The deadline, in ARGV[1], makes it do
// nothing then, so that an outage is not followed by a burst of late charges. `num` keeps all the digits of a number.
// Redis does not say which command an ACL forbids, so `call` does. `read` replaces a key of the wrong type.
export const prelude: string = `
local function checked(reply, command)
  if type(reply) == 'table' and reply.err then error({err = reply.err .. ' (' .. command .. ')'}) end
  return reply
end
local function call(command, ...) return checked(redis.pcall(command, ...), command) end
local function read(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) == 'table' and reply.err and string.find(reply.err, 'WRONGTYPE') then
    call('DEL', key)
    return call(command, key, ...)
  end
  return checked(reply, command)
end
local function textOfError(error) return type(error) == 'table' and error.err or tostring(error) end
local clock = call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = micros / 1000
local deadline = tonumber(ARGV[1])
if deadline > 0 and now > deadline then return {micros} end
local function num(value) return string.format(value % 1 == 0 and math.abs(value) < 9e15 and '%d' or '%.17g', value) end
local function keepFor(key, millis)
  millis = math.min(math.ceil(millis), 1e15)
  if call('PTTL', key) < millis then call('PEXPIRE', key, num(millis)) end
end
`

// Each request is its number of keys, its number of arguments, and those. One that fails gives its error as a text.
const eachRequest = `
local replies, k, a = {micros}, 0, 2
while a < #ARGV do
  local keys, args = tonumber(ARGV[a]), tonumber(ARGV[a + 1])
  local list = {}
  for i = 1, args do list[i] = ARGV[a + 1 + i] end
  local ok, reply = pcall(run, {unpack(KEYS, k + 1, k + keys)}, list)
  replies[#replies + 1] = ok and reply or textOfError(reply)
  k, a = k + keys, a + 2 + args
end
return replies`

/** The body has its request's `KEYS` and `ARGV`, and returns a list of at least one result. */
export const script = (results: Script["results"], body: string): Script => ({
  results,
  lua: `${prelude}local function run(KEYS, ARGV)${body}\nend${eachRequest}`,
  pack: (requests) => requests.flatMap(({ args, keys }) => [keys.length, args.length, ...args].map(String)),
  unpack: (replies, index) => replies[index + 1]
})

/** Clients give numbers as numbers, texts or bigints, and texts as texts or bytes. */
export const textOf = (value: unknown): string | undefined => {
  if (value instanceof Uint8Array) return new TextDecoder().decode(value)
  return typeof value === "string" || typeof value === "number" || typeof value === "bigint" ? String(value) : undefined
}

export const numberOf = (value: unknown): number => (typeof value === "number" ? value : Number(textOf(value) || NaN))

/** One request's reply, or the error that it is. */
export const replyOf = ({ results }: Script, time: number, raw: unknown): Reply | Error => {
  if (!Array.isArray(raw)) return new Error(textOf(raw) ?? unreadable)
  const reply: [number, ...Array<Argument>] = [time]
  for (let i = 0; i < Math.max(raw.length, results.length); i++) {
    const expected = results[i] ?? results.at(-1)!
    const value = expected === "number" ? numberOf(raw[i]) : typeof raw[i] === "string" ? raw[i] : textOf(raw[i])
    if (expected === "number" ? Number.isNaN(value) : value === undefined || !expected.test(value))
      return new Error(unreadable)
    reply.push(value)
  }
  return reply
}

export const unreadable = "Redis gave a reply that cannot be read"

/**
 * Runs scripts by their hash, and by their text where a server lacks them. Effect's `eval` answers that with
 * `SCRIPT LOAD`, which names no key, so that a Cluster client cannot send it to the node that needs it.
 */
export class Evaluator {
  private readonly transport: Transport
  private readonly hashes = new Map<Script, string | undefined>()

  constructor(transport: Transport) {
    this.transport = transport
  }

  run(
    script: Script,
    keys: Array<string>,
    args: Array<string>,
    onReply: (reply: unknown) => void,
    onError: (error: unknown) => void
  ): void {
    const rest = [String(keys.length)].concat(keys, args)
    const byText = (): void => this.transport.send(["EVAL", script.lua, ...rest], keys[0], onReply, onError)
    const hash = this.hashes.get(script)
    if (hash === undefined) {
      if (!this.hashes.has(script)) this.learn(script)
      return byText()
    }
    this.transport.send(["EVALSHA", hash, ...rest], keys[0], onReply, (error) =>
      errorReplyIn(error)?.startsWith("NOSCRIPT") ? byText() : onError(error)
    )
  }

  command(command: Command, onReply: (reply: unknown) => void, onError: (error: unknown) => void): void {
    this.transport.send(command, command[1], onReply, onError)
  }

  private learn(script: Script): void {
    this.hashes.set(script, undefined)
    const learnt = (reply: unknown): void => {
      const hash = textOf(reply)
      if (hash !== undefined && /^[\da-f]{40}$/.test(hash)) this.hashes.set(script, hash)
    }
    // A server that forbids it is sent the text each time.
    this.transport.send(["SCRIPT", "LOAD", script.lua], undefined, learnt, (error) => {
      if (errorReplyIn(error) === undefined) this.hashes.delete(script)
    })
  }
}
