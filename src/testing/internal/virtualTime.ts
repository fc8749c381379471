/** A clock and a scheduler that jump from one thing to the next. `TestClock` waits for the event loop at every step. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Scheduler from "effect/Scheduler"
import { Heap } from "../../algorithms/heap.ts"

interface Timer {
  readonly at: number
  readonly ring: () => void
  position: number
}

/** After this many steps the real event loop gets a turn, so that a simulation can be interrupted. */
const stepsPerTurn = 20_000

export class VirtualTime {
  /** In milliseconds, kept to the microsecond. */
  now = 0
  private readonly timers = new Heap<Timer>()
  private tasks: Array<() => void> = []

  after(millis: number, ring: () => void): Timer {
    const timer = { at: Math.round((this.now + Math.max(0, millis)) * 1e3) / 1e3, ring, position: -1 }
    if (millis !== Infinity) this.timers.add(timer)
    return timer
  }

  /** Runs the effect to its end, with the caller's services but this clock. */
  run<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const start = Effect.map(Effect.context<R>(), (context) =>
      Effect.runForkWith(Context.merge(context, this.services()))(effect)
    )
    return Effect.acquireUseRelease(
      start,
      (fiber) => this.until(() => fiber.pollUnsafe()).pipe(Effect.flatten),
      (fiber) =>
        Effect.suspend(() => {
          fiber.interruptUnsafe()
          return this.until(() => fiber.pollUnsafe())
        })
    )
  }

  private until<A>(done: () => A | undefined): Effect.Effect<A> {
    return Effect.suspend(() => {
      for (let steps = 0; steps < stepsPerTurn && done() === undefined && this.step();) steps++
      const result = done()
      return result === undefined ? Effect.andThen(Effect.yieldNow, this.until(done)) : Effect.succeed(result)
    })
  }

  /** Time moves only when no fiber can run. */
  private step(): boolean {
    if (this.tasks.length > 0) {
      const tasks = this.tasks
      this.tasks = []
      for (const task of tasks) task()
      return true
    }
    const timer = this.timers.first
    if (timer === undefined) return false
    this.timers.remove(timer)
    this.now = timer.at
    timer.ring()
    return true
  }

  private services(): Context.Context<never> {
    const millis = (): number => this.now
    const nanos = (): bigint => BigInt(Math.round(this.now * 1e6))
    const clock: Clock.Clock = {
      currentTimeMillisUnsafe: millis,
      currentTimeMillis: Effect.sync(millis),
      currentTimeNanosUnsafe: nanos,
      currentTimeNanos: Effect.sync(nanos),
      monotonicTimeNanosUnsafe: nanos,
      monotonicTimeNanos: Effect.sync(nanos),
      sleep: (duration) =>
        Effect.callback((resume) => {
          const timer = this.after(Duration.toMillis(duration), () => resume(Effect.void))
          return Effect.sync(() => this.timers.remove(timer))
        })
    }
    const scheduler = new Scheduler.MixedScheduler("async", (task) => {
      let cancelled = false
      this.tasks.push(() => cancelled || task())
      return () => (cancelled = true)
    })
    return Context.make(Clock.Clock, clock).pipe(Context.add(Scheduler.Scheduler, scheduler))
  }
}
