/** Loads that callers share. One goes on for as long as anyone waits for it. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../kernel/ambient.ts"
import { waitingForOthers } from "../../kernel/requests.ts"

type AnyExit = Exit.Exit<unknown, unknown>

export interface Load {
  readonly key: string
  readonly waiters: Set<(exit: AnyExit) => void>
  fiber: Fiber.Fiber<unknown, unknown> | undefined
}

export class Loads {
  private readonly current = new Map<string, Load>()

  get size(): number {
    return this.current.size
  }

  has(key: string): boolean {
    return this.current.has(key)
  }

  /** Whether its result may still be stored. */
  isCurrent(load: Load): boolean {
    return this.current.get(load.key) === load
  }

  /** Lets the loads of a key, or of all, finish for those who wait, but for nobody else. */
  disown(key: string | undefined): void {
    if (key === undefined) this.current.clear()
    else this.current.delete(key)
  }

  /** Joins the key's load, or starts `run` as one. */
  share(key: string, run: (load: Load) => AnyEffect): AnyEffect {
    return Effect.callback((own) => {
      const resume = waitingForOthers(own, () => {})
      const joined = this.current.get(key)
      const load = joined ?? { key, waiters: new Set(), fiber: undefined }
      // Another caller's work may interrupt itself. That is no reason to interrupt this one, who has work of its own.
      const waiter = (exit: AnyExit): void =>
        resume(joined && exit._tag === "Failure" && Cause.hasInterruptsOnly(exit.cause) ? this.share(key, run) : exit)
      load.waiters.add(waiter)
      if (joined === undefined) this.start(load, run)
      return Effect.suspend(() => {
        load.waiters.delete(waiter)
        resume(Effect.void)
        if (load.waiters.size > 0) return Effect.void
        this.forget(load)
        return Fiber.interrupt(load.fiber!)
      })
    })
  }

  private start(load: Load, run: (load: Load) => AnyEffect): void {
    this.current.set(load.key, load)
    load.fiber = Effect.runForkWith(Fiber.getCurrent()!.context)(Effect.suspend(() => run(load)))
    load.fiber.addObserver((exit) => {
      this.forget(load)
      for (const waiter of load.waiters) waiter(exit)
    })
  }

  private forget(load: Load): void {
    if (this.isCurrent(load)) this.current.delete(load.key)
  }
}
