/** A moment until which every process holds back. */
import * as Effect from "effect/Effect"
import type { Address, SharedPause } from "../../kernel/strategy/store.ts"
import { Channel } from "./channel.ts"
import { type Fleet, followFor, staleAfter } from "./fleet.ts"
import { script } from "./script.ts"

// The key's lifetime is the pause. A negative time ends it.
const pause = script(
  ["number"],
  `
local millis, left = tonumber(ARGV[1]), call('PTTL', KEYS[1])
if left == -1 or millis < 0 then left = -call('DEL', KEYS[1]) end
if millis > math.max(0, left) then call('SET', KEYS[1], '', 'PX', ARGV[1]) end
return {math.max(0, left, millis)}`
)

const longest = 1e15

export class Pause implements SharedPause {
  private readonly fleet: Fleet
  private readonly channel: Channel
  private readonly keys: ReadonlyArray<string>
  private until = -Infinity
  private askedAt = -Infinity
  private sentAt = -Infinity

  constructor(fleet: Fleet, address: Address) {
    this.fleet = fleet
    this.channel = new Channel(fleet, "pause", address)
    this.keys = [this.channel.key]
  }

  remaining(): number {
    this.askedAt = this.fleet.time
    this.fleet.inTurn.enrol(this)
    if (this.askedAt - this.sentAt >= staleAfter) this.send(0)
    return Math.max(0, this.until - this.askedAt)
  }

  extend(millis: number): Effect.Effect<void> {
    return Effect.sync(() => this.send(Math.ceil(Math.min(millis, longest))))
  }

  end(): Effect.Effect<void> {
    return Effect.sync(() => {
      this.until = -Infinity
      this.send(-1)
    })
  }

  keepUp(time: number): boolean {
    if (time - this.askedAt >= followFor) return false
    if (this.channel.outage === undefined) this.send(0)
    return true
  }

  private send(millis: number): void {
    this.sentAt = this.fleet.time
    this.channel.send({ script: pause, keys: this.keys, args: [millis] }, (reply) => {
      if (reply !== undefined) this.until = this.fleet.time + Number(reply[1])
    })
  }
}
