/** A cache's entries in Redis, encoded with the user's Schema. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { outsideCall } from "../../kernel/call/call.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import {
  type Entry,
  type EntryId,
  MemoryEntries,
  type RemoteEntries,
  type SharedLoad,
  textOf
} from "../../strategies/caching/store.ts"
import { entries } from "./cacheScript.ts"
import { Channel } from "./channel.ts"
import type { Fleet } from "./fleet.ts"
import { escaped } from "./keys.ts"
import { sameValue } from "./sameValue.ts"
import type { Argument, Reply } from "./script.ts"

/** Every key expires, also with an infinite `ttl`. */
const longest = Duration.toMillis("30 days")

const entriesInOutage = 1000

/** How long a process waits for another's load before it loads for itself, and how often it looks. */
const longestWait = 3000
const lookEvery = { first: 10, last: 200 }

export const sharedCache = (fleet: Fleet, address: Address, schema: Schema.Codec<unknown, unknown>): RemoteEntries => {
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

  const keysOf = ({ key, operation }: EntryId): ReadonlyArray<string> => {
    const plain = `${channel.key}:${escaped(key)}`
    const entry = operation === undefined ? plain : `${plain}:operation:${escaped(operation)}`
    return [channel.key, entry, `${entry}:loads`, ...(operation === undefined ? [] : [`${plain}:operations`])]
  }

  const run = (keys: ReadonlyArray<string>, ...args: ReadonlyArray<Argument>): Effect.Effect<Reply | undefined> =>
    outsideCall((call) => {
      fleet.connection.notice(call)
      return channel.request({ script: entries, keys, args })
    })

  /** This process's loads that Redis lists. */
  const loading = new Map<string, SharedLoad>()

  /** Tells the load, if there is one, when Redis says that it has been overtaken. */
  const runWith = (
    load: SharedLoad | undefined,
    id: EntryId,
    action: string,
    ...args: ReadonlyArray<Argument>
  ): Effect.Effect<Reply | undefined> =>
    Effect.map(run(keysOf(id), action, load?.id ?? "", ...args), (reply) => {
      if (reply?.[1] === 3) load?.onOvertaken()
      return reply
    })

  const write = (
    action: string,
    load: SharedLoad | undefined,
    id: EntryId,
    entry: Entry,
    keepFor: number,
    json: string
  ): Effect.Effect<void, unknown> => {
    const keep = Math.ceil(Math.min(keepFor, longest))
    return Effect.flatMap(runWith(load, id, action, Math.min(entry.ttl, longest), keep, json), (reply) =>
      reply === undefined ? (standIn()?.put(id, entry) ?? unavailable) : Effect.void
    )
  }

  const remove = (key: string | undefined): Effect.Effect<void, unknown> =>
    Effect.flatMap(
      run(
        key === undefined
          ? [channel.key]
          : [...keysOf({ key, operation: undefined }), keysOf({ key, operation: "" }).at(-1)!],
        "remove"
      ),
      (reply) =>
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

  const claim = Effect.fnUntraced(function* (entryId: EntryId, load: SharedLoad) {
    const id = fleet.newId()
    const until = fleet.time + longestWait
    for (let [action, pause] = ["claim", lookEvery.first]; ; pause = Math.min(2 * pause, lookEvery.last)) {
      load.id = id
      const reply = yield* run(keysOf(entryId), action, id, longestWait)
      if (reply?.[1] === 0) return void loading.set(textOf(entryId), load)
      load.id = undefined
      const entry = reply && (yield* entryIn(reply))
      if (reply === undefined || entry !== undefined) return entry
      if (reply[1] === 2) yield* Effect.sleep(pause)
      // An entry that no longer decodes is to be replaced.
      if (reply[1] === 1 || fleet.time >= until) action = "insist"
    }
  })

  const release = (id: EntryId, load: SharedLoad): void => {
    if (loading.get(textOf(id)) === load) loading.delete(textOf(id))
    if (load.id !== undefined) channel.send({ script: entries, keys: keysOf(id), args: ["release", load.id] }, () => {})
  }

  return {
    get: (id) =>
      Effect.flatMap(runWith(loading.get(textOf(id)), id, "get"), (reply) =>
        reply === undefined ? (standIn()?.get(id) ?? unavailable) : entryIn(reply)
      ),
    put: (id, entry, keepFor, renewal, load) =>
      renewal
        ? write("renew", undefined, id, entry, keepFor, "")
        : Effect.flatMap(encode(entry.value), (json) =>
            Effect.map(write("set", load, id, entry, keepFor, json), () => {
              if (load !== undefined) load.id = undefined
            })
          ),
    remove,
    loads: { claim, release }
  }
}
