/** Interleaved rounds and medians, so that a drift of the machine falls on every contender alike. */
import { cpus } from "node:os"
import { Context, Effect } from "effect"

/** Makes `calls` calls, `concurrency` at a time. */
export type Contender = (calls: number, concurrency: number) => Promise<unknown>

export const machine = `Node ${process.versions.node}, ${cpus().length} × ${cpus()[0]?.model.trim()}`

export const median = (values: ReadonlyArray<number>): number => values.toSorted((a, b) => a - b)[values.length >> 1]!

export const promises =
  (call: () => Promise<unknown>): Contender =>
  (calls, concurrency) =>
    Promise.all(
      Array.from({ length: concurrency }, async () => {
        for (let i = 0; i < calls / concurrency; i++) await call()
      })
    )

const RequestId = Context.Reference("bench/RequestId", { defaultValue: () => 0 })

/** As a service makes its calls: each in a fiber and a context of its own. The effect is built anew for each. */
export const effects =
  (call: () => Effect.Effect<unknown, unknown>, services: Context.Context<never> = Context.empty()): Contender =>
  (calls, concurrency) => {
    let id = 0
    return promises(() => Effect.runPromiseWith(Context.add(services, RequestId, id++))(call()))(calls, concurrency)
  }

/** One fiber for each of `concurrency`, which makes its calls in a loop. */
export const loops =
  (
    call: () => Effect.Effect<unknown, unknown>,
    run: (effect: Effect.Effect<unknown, unknown>) => Promise<unknown> = Effect.runPromise
  ): Contender =>
  (calls, concurrency) =>
    Promise.all(
      Array.from({ length: concurrency }, () => {
        let done = 0
        return run(Effect.whileLoop({ while: () => done < calls / concurrency, body: call, step: () => done++ }))
      })
    )

/** The milliseconds of CPU that the process has used, its garbage collector's threads included. */
export const cpuTime = (): number => {
  const { system, user } = process.cpuUsage()
  return (system + user) / 1000
}

/** Microseconds a call for each contender. Each round lasts about `millis`, after three that warm up. */
export const compare = async <Name extends string>(
  contenders: Record<Name, Contender>,
  {
    clock = () => performance.now(),
    concurrency,
    millis,
    rounds
  }: { readonly clock?: () => number; readonly concurrency: number; readonly rounds: number; readonly millis: number }
): Promise<Record<Name, number>> => {
  const runs = Object.entries<Contender>(contenders).map(([name, run]) => ({
    name,
    run,
    calls: 5000,
    samples: [] as Array<number>
  }))
  for (let round = -3; round < rounds; round++) {
    for (const each of round % 2 === 0 ? runs : runs.toReversed()) {
      // What one contender left in the timer and task queues must not be billed to the next.
      await new Promise((resolve) => setTimeout(resolve, 2))
      const from = clock()
      await each.run(each.calls, concurrency)
      const perCall = (clock() - from) / each.calls
      if (round >= 0) each.samples.push(perCall * 1000)
      else each.calls = concurrency * Math.max(5, Math.round(millis / perCall / concurrency))
    }
  }
  return Object.fromEntries(runs.map(({ name, samples }) => [name, median(samples)])) as Record<Name, number>
}

export const printTable = (rows: ReadonlyArray<ReadonlyArray<string | number>>): void => {
  const [head = [], ...body] = rows
  for (const row of [head, head.map(() => "---"), ...body]) console.log(`| ${row.join(" | ")} |`)
  console.log()
}
