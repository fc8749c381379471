/** What all scripts have in common: Redis's own clock, a deadline, and the way they are run. */
import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"

export type Argument = string | number

/** Redis's time in microseconds, and then the script's own results, or nothing if it came too late to run. */
export type Reply = readonly [time: number, ...results: ReadonlyArray<Argument>]

export interface Script {
  readonly lua: string
}

// A command that its caller has given up on still runs once Redis gets to it. The deadline, in ARGV[1], makes it do
// nothing then, so that an outage is not followed by a burst of late charges. `num` keeps all the digits of a number.
const prelude = `
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = micros / 1000
local deadline = tonumber(ARGV[1])
if deadline > 0 and now > deadline then return {micros} end
local function num(value) return string.format(value % 1 == 0 and math.abs(value) < 9e15 and '%d' or '%.17g', value) end
local function keepFor(key, millis)
  millis = math.min(math.ceil(millis), 1e15)
  if redis.call('PTTL', key) < millis then redis.call('PEXPIRE', key, num(millis)) end
end
`

/** The body finds its arguments from ARGV[2] on, and returns `{micros, ...}` with at least one result. */
export const script = (body: string): Script => ({ lua: prelude + body })

/**
 * Runs scripts by their hash, and by their text where a server lacks them. Effect's `eval` answers that with
 * `SCRIPT LOAD`, which names no key, so that a Cluster client cannot send it to the node that needs it.
 */
export class Evaluator {
  private readonly redis: Redis.Redis["Service"]
  private readonly hashes = new Map<Script, string | undefined>()

  constructor(redis: Redis.Redis["Service"]) {
    this.redis = redis
  }

  run(
    script: Script,
    keys: ReadonlyArray<string>,
    deadline: number,
    args: ReadonlyArray<Argument>
  ): Effect.Effect<Reply, Redis.RedisError> {
    const rest = [String(keys.length), ...keys, String(deadline), ...args.map(String)]
    const byText = (): Effect.Effect<Reply, Redis.RedisError> => this.redis.send("EVAL", script.lua, ...rest)
    const hash = this.hashes.get(script)
    if (hash === undefined) return this.hashes.has(script) ? byText() : this.learn(script, byText())
    return Effect.catch(this.redis.send<Reply>("EVALSHA", hash, ...rest), (error) =>
      String(error.cause).includes("NOSCRIPT") ? byText() : Effect.fail(error)
    )
  }

  private learn(script: Script, first: Effect.Effect<Reply, Redis.RedisError>): Effect.Effect<Reply, Redis.RedisError> {
    this.hashes.set(script, undefined)
    const load = Effect.onExit(this.redis.send<string>("SCRIPT", "LOAD", script.lua), (exit) =>
      Effect.sync(() => (exit._tag === "Success" ? this.hashes.set(script, exit.value) : this.hashes.delete(script)))
    )
    return Effect.andThen(Effect.forkChild(load, { startImmediately: true }), first)
  }
}
