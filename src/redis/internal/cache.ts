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
import { answers, entries, entryFrom, type StoredEntry } from "./cacheScript.ts"
import { Channel } from "./channel.ts"
import type { Fleet } from "./fleet.ts"
import { escaped } from "./keys.ts"
import { sameValue } from "./sameValue.ts"
import type { Argument, Reply } from "./script.ts"

/** Every key expires, also with an infinite `ttl`. */
const longest = Duration.toMillis("30 days")

interface Found {
  readonly answer: Argument | undefined
  /** Redis's, in milliseconds. */
  readonly time: number
  readonly stored: StoredEntry | undefined
}

/** A longer JSON has a key of its own, which no script reads or writes. */
const longestInEntry = 32_768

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
    const keys = [channel.key, entry, `${entry}:value`, `${entry}:renewed`, `${entry}:loads`]
    return operation === undefined ? keys : [...keys, `${plain}:operations`]
  }

  const run = (keys: ReadonlyArray<string>, args: ReadonlyArray<Argument>): Effect.Effect<Reply | undefined> =>
    outsideCall((call) => {
      fleet.connection.notice(call)
      return channel.request({ script: entries, keys, args })
    })

  /** Runs the script, and then reads the entry in the same round trip. */
  const runAndRead = (id: EntryId, args: ReadonlyArray<Argument>): Effect.Effect<Found | undefined> =>
    outsideCall((call) =>
      Effect.callback((resume) => {
        fleet.connection.notice(call)
        const keys = keysOf(id)
        const replies: Array<Reply | undefined> = []
        let awaited = 2
        const heard = (index: number) => (reply: Reply | undefined) => {
          replies[index] = reply
          if (--awaited > 0) return
          const [ran, read] = replies
          const stored = read && entryFrom(read.slice(1).map(String))
          resume(Effect.succeed(ran && read && { answer: ran[1], time: ran[0] / 1000, stored }))
        }
        channel.send({ script: entries, keys, args }, heard(0))
        channel.send({ script: "MGET", keys: keys.toSpliced(4, 1), args: [] }, heard(1))
      })
    )

  /** This process's loads that Redis lists. */
  const loading = new Map<string, SharedLoad>()

  const write = (
    action: string,
    load: SharedLoad | undefined,
    id: EntryId,
    entry: Entry,
    keepFor: number,
    json: string
  ): Effect.Effect<void, unknown> => {
    const keep = Math.ceil(Math.min(keepFor, longest))
    const keys = keysOf(id)
    const enter = (value: string): Effect.Effect<Reply | undefined> =>
      run(keys, [action, load?.id ?? "", Math.min(entry.ttl, longest), keep, value])
    const enterApart = (mark: string): Effect.Effect<Reply | undefined> =>
      Effect.flatMap(
        channel.request({ script: "SET", keys: [keys[2]!], args: [`${mark} ${json}`, "PX", keep] }),
        (reply) => (reply === undefined ? Effect.undefined : enter(mark))
      )
    return Effect.flatMap(json.length > longestInEntry ? enterApart(`@${fleet.newId()}`) : enter(json), (reply) => {
      if (reply?.[1] === answers.overtaken) load?.onOvertaken()
      return reply === undefined ? (standIn()?.put(id, entry) ?? unavailable) : Effect.void
    })
  }

  const remove = (key: string | undefined): Effect.Effect<void, unknown> =>
    Effect.flatMap(
      run(
        key === undefined
          ? [channel.key]
          : [...keysOf({ key, operation: undefined }), keysOf({ key, operation: "" }).at(-1)!],
        ["remove"]
      ),
      (reply) =>
        reply === undefined ? Effect.andThen(standIn()?.remove(key) ?? Effect.void, unavailable) : Effect.void
    )

  const entryIn = Effect.fnUntraced(function* ({ stored, time }: Found) {
    if (stored === undefined) return undefined
    const value = yield* Effect.option(Schema.decodeUnknownEffect(codec)(stored.json))
    const here = yield* Effect.clockWith((clock) => clock.currentTimeMillis)
    return Option.isNone(value)
      ? undefined
      : { value: value.value, ttl: stored.ttl, expiresAt: here + (stored.freshUntil - time) }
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
      const found = yield* runAndRead(entryId, [action, id, longestWait])
      const isFresh = found?.stored !== undefined && found.stored.freshUntil > found.time
      // An entry that no longer decodes is to be replaced.
      const entry = isFresh ? yield* entryIn(found) : undefined
      if (found?.answer === answers.goOn) {
        if (entry === undefined) return void loading.set(textOf(entryId), load)
        channel.send({ script: entries, keys: keysOf(entryId), args: ["withdraw", id] }, () => {})
      }
      load.id = undefined
      if (found === undefined || entry !== undefined) return entry
      yield* Effect.sleep(pause)
      if (fleet.time >= until) action = "insist"
    }
  })

  const release = (id: EntryId, load: SharedLoad): void => {
    if (loading.get(textOf(id)) === load) loading.delete(textOf(id))
    if (load.id !== undefined) channel.send({ script: entries, keys: keysOf(id), args: ["release", load.id] }, () => {})
  }

  return {
    get: (id) => {
      const load = loading.get(textOf(id))
      return Effect.flatMap(runAndRead(id, ["check", load?.id ?? ""]), (found) => {
        if (found === undefined) return standIn()?.get(id) ?? unavailable
        if (found.answer === answers.overtaken && found.stored === undefined) load?.onOvertaken()
        return entryIn(found)
      })
    },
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
