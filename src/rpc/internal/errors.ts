/** The errors that `RpcLimit` sends. */
import * as Schema from "effect/Schema"
import * as Errors from "../../kernel/errors/errors.ts"

/** A call of the server's own has given up or been refused, so Retry leaves this alone. `cause` sums up the handler's error. */
export class ServerGaveUp extends Schema.TaggedError<ServerGaveUp>()("ServerGaveUp", {
  cause: Errors.RetryExhausted.fields.cause
}) {
  override get message(): string {
    return "The server has given up on a call of its own"
  }
}

const members = [
  Errors.RateLimiterRejected,
  Errors.BulkheadRejected,
  Errors.BrokenCircuit,
  Errors.IsolatedCircuit,
  Errors.Throttled,
  Errors.StoreUnavailable,
  Errors.TimeoutRejected,
  ServerGaveUp
] as const

/** The Schema of all that `RpcLimit` can refuse a call with, for the `error` of an `RpcMiddleware`. */
export const error: Schema.Union<typeof members> = Schema.Union(members)
