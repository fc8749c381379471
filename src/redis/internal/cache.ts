/** A cache's entries in Redis, encoded with the user's Schema. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Address } from "../../kernel/store.ts"
import { type CacheStore, type Entry, MemoryEntries } from "../../strategies/caching/store.ts"
import type { Fleet } from "./fleet.ts"
import { escaped } from "./keys.ts"
import { type Argument, type Reply, script } from "./script.ts"

// KEYS[1] holds the cache's generation, and an entry counts only while it has the same. So clearing is one DEL, with no
// scan, and the old entries run out by themselves. An entry is "<generation> <fresh until> <ttl> <JSON>".
const entries = script(`
local action = ARGV[2]
if action == 'remove' then return {micros, redis.call('DEL', KEYS[#KEYS])} end
local stored = redis.call('MGET', KEYS[1], KEYS[2])
local generation = stored[1]
local own, expires, ttl, json = string.match(stored[2] or '', '^(%d+) (%S+) (%S+) (.*)$')
local present = own ~= nil and own == generation and tonumber(expires) ~= nil
if action == 'get' then
  if not present then return {micros, 0} end
  return {micros, 1, num(expires - now), ttl, json}
end
if action == 'renew' and not present then return {micros, 0} end
if not generation then
  generation = num(micros)
  redis.call('SET', KEYS[1], generation)
end
local value = action == 'renew' and json or ARGV[5]
redis.call('SET', KEYS[2], table.concat({generation, num(now + ARGV[3]), ARGV[3], value}, ' '), 'PX', ARGV[4])
keepFor(KEYS[1], tonumber(ARGV[4]))
return {micros, 1}`)

/** Every key expires, also with an infinite `ttl`. */
const longest = Duration.toMillis("30 days")

const entriesInOutage = 1000

export const sharedCache = (fleet: Fleet, address: Address, schema: Schema.Codec<unknown, unknown>): CacheStore => {
  const { connection } = fleet
  const generation = fleet.key("cache", address)
  const codec = Schema.fromJsonString(Schema.toCodecJson(schema))
  const unavailable = Effect.suspend(() => fleet.unavailable({ strategy: address.name }))

  // Others may change the data between two outages, so each outage starts with an empty stand-in.
  const standIns = new WeakMap<object, MemoryEntries>()
  const standIn = (): MemoryEntries | undefined => {
    const { outage } = connection
    if (outage === undefined || fleet.settings.onOutage !== "local") return undefined
    if (!standIns.has(outage)) standIns.set(outage, new MemoryEntries(entriesInOutage))
    return standIns.get(outage)
  }

  const run = (key: string | undefined, ...args: ReadonlyArray<Argument>): Effect.Effect<Reply | undefined> =>
    connection.request({
      script: entries,
      keys: key === undefined ? [generation] : [generation, `${generation}:${escaped(key)}`],
      args
    })

  const write = (
    action: string,
    key: string,
    entry: Entry,
    keepFor: Duration.Duration,
    json: string
  ): Effect.Effect<void, unknown> => {
    const keep = Math.ceil(Math.min(Duration.toMillis(keepFor), longest))
    return Effect.flatMap(run(key, action, Math.min(entry.ttl, longest), keep, json), (reply) =>
      reply === undefined ? (standIn()?.put(key, entry) ?? unavailable) : Effect.void
    )
  }

  const remove = (key: string | undefined): Effect.Effect<void, unknown> =>
    Effect.flatMap(run(key, "remove"), (reply) =>
      reply === undefined ? Effect.andThen(standIn()?.remove(key) ?? Effect.void, unavailable) : Effect.void
    )

  const get = Effect.fnUntraced(function* (key: string) {
    const reply = yield* run(key, "get")
    if (reply === undefined) return yield* standIn()?.get(key) ?? unavailable
    const [, present, freshFor, ttl, json] = reply
    if (present === 0) return undefined
    const value = yield* Effect.option(Schema.decodeUnknownEffect(codec)(json))
    const time = yield* Effect.clockWith((clock) => clock.currentTimeMillis)
    return Option.isNone(value)
      ? undefined
      : { value: value.value, ttl: Number(ttl), expiresAt: time + Number(freshFor) }
  })

  return {
    get,
    set: (key, entry, keepFor) =>
      Effect.flatMap(Schema.encodeEffect(codec)(entry.value), (json) => write("set", key, entry, keepFor, json)),
    renew: (key, entry, keepFor) => write("renew", key, entry, keepFor, ""),
    remove,
    clear: Effect.suspend(() => remove(undefined))
  }
}
