/** The queue that rate limiters and bulkheads have in common. */
import type * as Duration from "effect/Duration"
import type { QueueOrder } from "../../algorithms/waitQueue.ts"
import * as Options from "../options.ts"

export interface QueueOptions {
  /** How many permits may be waited for, all calls together. Default 0: a call that must wait is rejected. With `maxWait` alone, 10,000 calls may wait. */
  readonly queueLimit?: number | undefined
  /** With `"oldestFirst"` (the default) nobody overtakes. With `"newestFirst"` a full queue evicts the oldest. */
  readonly queueOrder?: QueueOrder | undefined
  /** The longest wait in the queue. No limit by default. */
  readonly maxWait?: Duration.Input | undefined
}

export interface QueueSettings {
  readonly queueLimit: number
  readonly queueOrder: QueueOrder
  readonly maxWait: number
  /** Bounds the queue in calls, where nothing bounds it in permits. */
  readonly maxWaiters?: number
}

export const queueFields: Record<keyof QueueOptions, Options.Leaf> = {
  queueLimit: Options.number({ min: 0, infinite: true }),
  queueOrder: Options.choice("oldestFirst", "newestFirst"),
  maxWait: Options.duration({ min: 0, infinite: true })
}

export const resolveQueue = (given: QueueOptions): QueueSettings => {
  const maxWait = Options.millisOf(given.maxWait ?? Infinity)
  const implied = given.queueLimit === undefined && given.maxWait !== undefined && maxWait > 0
  return {
    queueLimit: given.queueLimit ?? (implied ? Infinity : 0),
    queueOrder: given.queueOrder ?? "oldestFirst",
    maxWait,
    ...(implied ? { maxWaiters: 10_000 } : {})
  }
}
