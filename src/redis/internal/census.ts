/**
 * Counts the processes that use each limiter or bulkhead, so that each knows its share when Redis is gone. The keys of a
 * `Keyed` are counted together, by their name.
 */
import type { Connection } from "./connection.ts"
import { keyOf } from "./keys.ts"
import { script } from "./script.ts"
import { slotOf } from "./slots.ts"

// A sorted set of processes by their expiry. ARGV: the process, and how long it counts: 0 to leave.
const count = script(
  ["number"],
  `
local key, length = KEYS[1], tonumber(ARGV[2])
for _, gone in ipairs(read('ZRANGEBYSCORE', key, '-inf', num(now))) do call('ZREM', key, gone) end
if length == 0 then return {call('ZREM', key, ARGV[1])} end
call('ZADD', key, num(now + length), ARGV[1])
keepFor(key, length)
return {call('ZCOUNT', key, '-inf', '+inf')}`
)

const reportEvery = 1000

/** How long a dead process is counted. A live one may miss many reports before it is taken for dead. */
const countedFor = 10_000

/** Processes tend to start together, so a name is reported in every round for this long. */
const newFor = 2000

/** The others may need this long to reconnect and report after an outage, so a lower count is not yet believed. */
const recountTakes = 10_000

/** A strategy has no end of life, so a name is given up when it has had no call for this long. */
const unusedAfter = 3_600_000

const mostNames = 1000

/** Of the keys of one name. Keeping all of them fresh would cost Redis more than their calls do. */
const mostFollowed = 16

export interface Member {
  readonly kind: "limiter" | "bulkhead"
  readonly name: string
  readonly channel: { readonly key: string }
  /** Asks Redis what the fleet has used, unless it has said so since `time`. An outage goes on from that. */
  catchUp(time: number): void
}

/** What a census needs of the store that it belongs to. */
interface Fleet {
  readonly connection: Connection
  readonly settings: { readonly prefix: string; readonly onOutage: string; readonly localShare: number | undefined }
  readonly processId: string
  readonly time: number
}

interface Entry {
  readonly key: string
  readonly slot: number
  /** By key, so that a strategy that has been replaced is let go. */
  readonly followed: Map<string, Member>
  readonly since: number
  usedAt: number
  reportedAt: number
  processes: number | undefined
}

export class Census {
  private readonly fleet: Fleet
  private readonly entries = { limiter: new Map<string, Entry>(), bulkhead: new Map<string, Entry>() }
  /** The time of the latest round, which spares a call a look at the clock. */
  private time: number
  /** Stands in for a name that Redis has not counted, such as one that is first used in an outage. */
  private latestCount = 1

  constructor(fleet: Fleet) {
    this.fleet = fleet
    this.time = fleet.time
  }

  /** For when a strategy is built, and for each call. */
  note(member: Member): void {
    const entry = this.entries[member.kind].get(member.name) ?? this.join(member)
    if (entry === undefined) return
    const { followed } = entry
    entry.usedAt = this.time
    if (followed.set(member.channel.key, member).size > mostFollowed) followed.delete(followed.keys().next().value!)
  }

  /** The part of a limit that this process allows itself in an outage. */
  shareOf({ kind, name }: Member): number {
    return this.fleet.settings.localShare ?? 1 / (this.entries[kind].get(name)?.processes ?? this.latestCount)
  }

  keepUp(time: number): void {
    this.time = time
    const due: Array<Entry> = []
    for (const entries of Object.values(this.entries)) {
      for (const [name, entry] of entries) {
        if (time - entry.usedAt >= unusedAfter) entries.delete(name)
        else if (time - entry.reportedAt >= reportEvery || time - entry.since < newFor) due.push(entry)
      }
    }
    // One kind after the other, since only neighbours of a kind share a script call.
    for (const entry of due) this.report(entry)
    for (const { followed } of due) for (const member of followed.values()) member.catchUp(time - reportEvery / 2)
  }

  /** So that the share of the others grows at once. */
  leave(): void {
    for (const entries of Object.values(this.entries))
      for (const entry of entries.values()) if (entry.reportedAt > -Infinity) this.send(entry, 0, () => {})
  }

  /** In the other modes, a process takes no share. */
  private join({ kind, name }: Member): Entry | undefined {
    const { fleet } = this
    const entries = this.entries[kind]
    if (fleet.settings.onOutage !== "local" || entries.size >= mostNames) return undefined
    const key = keyOf(fleet.settings.prefix, "processes", { name: kind, partition: [name] })
    const entry: Entry = {
      key,
      slot: slotOf(key),
      followed: new Map(),
      since: fleet.time,
      usedAt: this.time,
      reportedAt: -Infinity,
      processes: undefined
    }
    entries.set(name, entry)
    if (fleet.connection.isOpen) this.report(entry)
    return entry
  }

  private report(entry: Entry): void {
    entry.reportedAt = this.time
    this.send(entry, countedFor, (processes) => {
      const isRecounting = this.time - this.fleet.connection.shardFor(entry.slot).recoveredAt < recountTakes
      this.latestCount = entry.processes = Math.max(processes, isRecounting ? (entry.processes ?? 1) : 1)
    })
  }

  private send({ key, slot }: Entry, length: number, done: (processes: number) => void): void {
    const request = { script: count, keys: [key], args: [this.fleet.processId, length] }
    this.fleet.connection.send(slot, request, (reply) => {
      if (Array.isArray(reply)) done(Number(reply[1]))
    })
  }
}
