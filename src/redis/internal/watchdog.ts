/** Interrupts requests that take too long. All have the same time, so one alarm for the oldest serves them all. */
import type * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { type Alarm, setAlarm } from "../../kernel/alarm.ts"
import { instant, now } from "../../kernel/time.ts"

export interface Watched extends Linked<Watched> {
  readonly fiber: Fiber.Fiber<unknown, unknown>
  readonly deadline: number
}

export class Watchdog {
  private readonly context: Context.Context<never>
  private readonly clock: Clock.Clock
  private readonly running = new LinkedList<Watched>()
  private alarm: Alarm | undefined = undefined

  constructor(context: Context.Context<never>, clock: Clock.Clock) {
    this.context = context
    this.clock = clock
  }

  watch(fiber: Fiber.Fiber<unknown, unknown>, deadline: number): Watched {
    const watched = { fiber, deadline, previous: undefined, next: undefined }
    this.running.append(watched)
    if (this.alarm === undefined) this.arm(deadline)
    return watched
  }

  /** The alarm stays set: the next request would only set it again. */
  forget(watched: Watched): void {
    this.running.remove(watched)
  }

  /** Waits for the requests under way. */
  close(): Effect.Effect<void> {
    const fibers = this.running.toArray().map(({ fiber }) => fiber)
    return Effect.map(Fiber.awaitAll(fibers), () => this.alarm?.cancel())
  }

  private arm(at: number): void {
    this.alarm = setAlarm(this.context, this.clock, now(this.clock), at, () => {
      const time = now(this.clock)
      const all = this.running.toArray()
      const late = all.filter(({ deadline }) => deadline - time < instant).map(({ fiber }) => fiber)
      const next = all[late.length]
      this.alarm = undefined
      if (next !== undefined) this.arm(next.deadline)
      // If this process was too busy to read an answer, it is waiting: the event loop gets one turn to find it.
      if (late.length > 0) Effect.runForkWith(this.context)(Effect.andThen(Effect.yieldNow, Fiber.interruptAll(late)))
    })
  }
}
