/** A cache's entries in Redis, encoded with the user's Schema. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { outsideCall } from "../../kernel/call/call.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { type Entry, MemoryEntries, type SharedCacheStore, type SharedLoad } from "../../strategies/caching/store.ts"
import { entries } from "./cacheScript.ts"
import { Channel } from "./channel.ts"
import type { Fleet } from "./fleet.ts"
import { escaped } from "./keys.ts"
import { sameValue } from "./sameValue.ts"
import type { Argument, Reply } from "./script.ts"
import type { Request } from "./shard.ts"

/** Every key expires, also with an infinite `ttl`. */
const longest = Duration.toMillis("30 days")

const entriesInOutage = 1000

/** How long a process waits for another's load before it loads for itself, and how often it looks. */
const longestWait = 3000
const lookEvery = { first: 10, last: 200 }

export const sharedCache = (
  fleet: Fleet,
  address: Address,
  schema: Schema.Codec<unknown, unknown>
): SharedCacheStore => {
  const channel = new Channel(fleet, "cache", address)
  const codec = Schema.fromJsonString(Schema.toCodecJson(schema))
  const unavailable = Effect.suspend(() => channel.unavailable({ strategy: address.name }))

  // Others may change the data between two outages, so each outage starts with an empty stand-in.
  const standIns = new WeakMap<object, MemoryEntries>()
  const standIn = (): MemoryEntries | undefined => {
    const { outage } = channel
    if (outage === undefined || fleet.settings.onOutage !== "local") return undefined
    if (!standIns.has(outage)) standIns.set(outage, new MemoryEntries(entriesInOutage))
    return standIns.get(outage)
  }

  const requestFor = (key: string | undefined, args: ReadonlyArray<Argument>): Request => {
    const entry = `${channel.key}:${escaped(key ?? "")}`
    return { script: entries, keys: key === undefined ? [channel.key] : [channel.key, entry, `${entry}:loads`], args }
  }

  const run = (key: string | undefined, ...args: ReadonlyArray<Argument>): Effect.Effect<Reply | undefined> =>
    outsideCall((call) => {
      fleet.connection.notice(call)
      return channel.request(requestFor(key, args))
    })

  /** This process's loads that Redis lists, by key. */
  const loading = new Map<string, SharedLoad>()

  /** Tells the load, if there is one, when Redis says that it has been overtaken. */
  const runWith = (
    load: SharedLoad | undefined,
    key: string,
    action: string,
    ...args: ReadonlyArray<Argument>
  ): Effect.Effect<Reply | undefined> =>
    Effect.map(run(key, action, load?.id ?? "", ...args), (reply) => {
      if (reply?.[1] === 3) load?.onOvertaken()
      return reply
    })

  const write = (
    action: string,
    load: SharedLoad | undefined,
    key: string,
    entry: Entry,
    keepFor: Duration.Duration,
    json: string
  ): Effect.Effect<void, unknown> => {
    const keep = Math.ceil(Math.min(Duration.toMillis(keepFor), longest))
    return Effect.flatMap(runWith(load, key, action, Math.min(entry.ttl, longest), keep, json), (reply) =>
      reply === undefined ? (standIn()?.put(key, entry) ?? unavailable) : Effect.void
    )
  }

  const remove = (key: string | undefined): Effect.Effect<void, unknown> =>
    Effect.flatMap(run(key, "remove"), (reply) =>
      reply === undefined ? Effect.andThen(standIn()?.remove(key) ?? Effect.void, unavailable) : Effect.void
    )

  const entryIn = Effect.fnUntraced(function* ([, status, freshFor, ttl, json]: Reply) {
    if (status !== 1) return undefined
    const value = yield* Effect.option(Schema.decodeUnknownEffect(codec)(json))
    const time = yield* Effect.clockWith((clock) => clock.currentTimeMillis)
    return Option.isNone(value)
      ? undefined
      : { value: value.value, ttl: Number(ttl), expiresAt: time + Number(freshFor) }
  })

  const encode = Effect.fnUntraced(function* (value: unknown) {
    const json = yield* Schema.encodeEffect(codec)(value)
    if (sameValue(value, yield* Schema.decodeUnknownEffect(codec)(json))) return json
    return yield* Effect.fail(new Error("The value was not kept, since its schema does not give it back as it is"))
  })

  const claim = Effect.fnUntraced(function* (key: string, load: SharedLoad) {
    const id = fleet.newId()
    const until = fleet.time + longestWait
    for (let [action, pause] = ["claim", lookEvery.first]; ; pause = Math.min(2 * pause, lookEvery.last)) {
      load.id = id
      const reply = yield* run(key, action, id, longestWait)
      if (reply?.[1] === 0) return void loading.set(key, load)
      load.id = undefined
      const entry = reply && (yield* entryIn(reply))
      if (reply === undefined || entry !== undefined) return entry
      if (reply[1] === 2) yield* Effect.sleep(pause)
      // An entry that no longer decodes is to be replaced.
      if (reply[1] === 1 || fleet.time >= until) action = "insist"
    }
  })

  return {
    get: (key) =>
      Effect.flatMap(runWith(loading.get(key), key, "get"), (reply) =>
        reply === undefined ? (standIn()?.get(key) ?? unavailable) : entryIn(reply)
      ),
    claim,
    release: (key, load) => {
      if (loading.get(key) === load) loading.delete(key)
      if (load.id !== undefined) channel.send(requestFor(key, ["release", load.id]), () => {})
    },
    set: (key, entry, keepFor, load?: SharedLoad) =>
      Effect.flatMap(encode(entry.value), (json) =>
        Effect.map(write("set", load, key, entry, keepFor, json), () => {
          if (load !== undefined) load.id = undefined
        })
      ),
    renew: (key, entry, keepFor) => write("renew", undefined, key, entry, keepFor, ""),
    remove,
    clear: Effect.suspend(() => remove(undefined))
  }
}
