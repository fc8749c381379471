/** Compiled, never run: the types of streams, services, tags and costs. */
import { Data, Effect, Stream } from "effect"
import type { SqlError } from "effect/sql"
import {
  type BulkheadRejected,
  type Bulkhead,
  Fallback,
  Pipeline,
  type RateLimiter,
  type RateLimiterRejected,
  Retry,
  Strategy,
  Streams,
  Timeout,
  type TimeoutRejected
} from "effect-resilience"

type Same<X, Y> = (<T>() => T extends X ? 1 : 2) extends <T>() => T extends Y ? 1 : 2 ? true : false
declare const exactly: <Expected>() => <Actual>(
  value: Actual,
  ...mismatch: Same<Actual, Expected> extends true ? [] : [Actual]
) => void

class Cut extends Data.TaggedError("Cut") {}
class Gone extends Data.TaggedError("Gone") {}
declare const bulkhead: Bulkhead.Bulkhead
declare const limiter: RateLimiter.RateLimiter
declare const rows: Stream.Stream<{ id: number }, Cut, "Db">
declare const rowsAfter: (id: number) => Stream.Stream<{ id: number }, Gone, "Replica">
declare const query: Effect.Effect<{ tokens: number }, SqlError.SqlError | Cut>

exactly<Stream.Stream<{ id: number }, Cut | BulkheadRejected, "Db">>()(rows.pipe(Streams.protect(bulkhead)))
exactly<Stream.Stream<{ id: number }, Cut | TimeoutRejected, "Db">>()(
  rows.pipe(Streams.protect(Retry.make(), { idle: 5 }))
)
exactly<Stream.Stream<{ id: number }, Cut | Gone | BulkheadRejected, "Db" | "Replica">>()(
  rows.pipe(Streams.protect(bulkhead, { resume: ({ id }) => rowsAfter(id) }))
)
// A failure after the first item passes any fallback.
const toStream = Fallback.make({ action: () => Effect.succeed(Stream.fail(new Gone()) as Stream.Stream<null, Gone>) })
exactly<Stream.Stream<{ id: number } | null, Cut | Gone, "Db">>()(rows.pipe(Streams.protect(toStream)))
// @ts-expect-error The rest must have the stream's items.
void rows.pipe(Streams.protect(bulkhead, { resume: () => Stream.make("text") }))

declare const service: {
  readonly size: number
  readonly ping: Effect.Effect<void, Cut>
  find(id: number, deep?: boolean): Effect.Effect<string, Gone, "Db">
  readonly all: () => typeof rows
  readonly name: () => string
}
const safe = Pipeline.protectAll(service, bulkhead)
exactly<number>()(safe.size)
exactly<() => string>()(safe.name)
exactly<Effect.Effect<void, Cut | BulkheadRejected>>()(safe.ping)
exactly<Effect.Effect<string, Gone | BulkheadRejected, "Db">>()(safe.find(1))
exactly<Stream.Stream<{ id: number }, Cut | BulkheadRejected, "Db">>()(safe.all())
// @ts-expect-error `find` can fail with Gone.
Pipeline.protectAll(service, Retry.make({ handle: (_: Cut) => true }))

exactly<Effect.Effect<{ tokens: number }, SqlError.SqlError | Cut | RateLimiterRejected>>()(
  query.pipe(limiter.with({ actualCost: ({ tokens }) => tokens }))
)
// @ts-expect-error The result has no such field.
void query.pipe(limiter.with({ actualCost: (result: { words: number }) => result.words }))

exactly<typeof query>()(
  query.pipe(Retry.make({ handle: Strategy.tags("SqlError.DeadlockError", "Cut", "TimeoutRejected") }))
)
exactly<typeof query>()(query.pipe(Retry.make({ handle: ["Anything"] })))
// @ts-expect-error The tag of a reason follows its error's.
void query.pipe(Retry.make({ handle: Strategy.tags("DeadlockError") }))

class Db extends Pipeline.Service<Db>()("db", [
  Timeout.make(5),
  Retry.make({ handle: Strategy.tags<SqlError.SqlError>("SqlError.DeadlockError") })
]) {}
exactly<Effect.Effect<{ tokens: number }, SqlError.SqlError | Cut | TimeoutRejected, Db>>()(
  query.pipe(Db.with({ actualCost: ({ tokens }) => tokens }))
)
// @ts-expect-error It is misspelt.
Retry.make({ handle: Strategy.tags<SqlError.SqlError>("SqlError.Deadlock") })

// One reason is not the whole error, so the error stays in the type.
exactly<Effect.Effect<{ tokens: number } | boolean, SqlError.SqlError | Cut>>()(
  query.pipe(
    Fallback.make({ handle: ["SqlError.DeadlockError"], action: ({ error }) => Effect.succeed(error.isRetryable) })
  )
)

// @ts-expect-error With `idle`, the predicate is also given a timeout.
Streams.protect(Retry.make({ handle: (_: Cut) => true }), { idle: 5 })

declare const untyped: { readonly parse: typeof JSON.parse; readonly data: ReturnType<typeof JSON.parse> }
exactly<typeof JSON.parse>()(Pipeline.protectAll(untyped, bulkhead).parse)
