/** What all scripts have in common: Redis's own clock, and a deadline. */
import * as Redis from "effect/persistence/Redis"

export type Argument = string | number

/** Redis's time in microseconds, and then the script's own results, or nothing if it came too late to run. */
export type Reply = readonly [time: number, ...results: ReadonlyArray<Argument>]

export type Script = Redis.Script<{
  params: [keys: ReadonlyArray<string>, deadline: number, args: ReadonlyArray<Argument>]
  result: Reply
}>

// A command that its caller has given up on still runs once Redis gets to it. The deadline, in ARGV[1], makes it do
// nothing then, so that an outage is not followed by a burst of late charges. `num` keeps all the digits of a number.
const prelude = `
local clock = redis.call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = micros / 1000
local deadline = tonumber(ARGV[1])
if deadline > 0 and now > deadline then return {micros} end
local function num(value) return string.format('%.17g', value) end
local function keepFor(key, millis)
  millis = math.min(math.ceil(millis), 1e15)
  if redis.call('PTTL', key) < millis then redis.call('PEXPIRE', key, string.format('%.0f', millis)) end
end
`

/** The body finds its arguments from ARGV[2] on, and returns `{micros, ...}` with at least one result. */
export const script = (body: string): Script =>
  Redis.script(
    (keys: ReadonlyArray<string>, deadline: number, args: ReadonlyArray<Argument>) => [...keys, deadline, ...args],
    { lua: prelude + body, numberOfKeys: (keys) => keys.length }
  ).withReturnType<Reply>()
