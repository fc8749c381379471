/** Middleware for Effect's RPC: a limiter or a pipeline in front of the handlers, and a call's deadline and priority across the hop. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Headers from "effect/http/Headers"
import type * as RpcMiddleware from "effect/rpc/RpcMiddleware"
import * as RpcSchema from "effect/rpc/RpcSchema"
import type { NoInfer } from "effect/Types"
import { ambientOf, deadlineOf, erased } from "../kernel/call/ambient.ts"
import type { BuildError, BuildNeeds, Built, Part, TypesOf } from "../kernel/call/types.ts"
import { invalid, struct, validate } from "../kernel/options.ts"
import { now } from "../kernel/runtime/time.ts"
import type { Rejection } from "../kernel/server/admission.ts"
import { callerHeaders } from "../kernel/server/callerHeaders.ts"
import { buildLimit, type Given, isKeyed, limitFields, type LimitOptions } from "../kernel/server/options.ts"
import type { ServerGaveUp } from "./internal/errors.ts"
import { limitRpc } from "./internal/server.ts"

export { error, ServerGaveUp } from "./internal/errors.ts"

/** What Effect tells a middleware of a call: its `rpc`, `payload`, `headers` and `client`. */
export type Request = Parameters<RpcMiddleware.Any>[1]

export type Options<R = never> = LimitOptions<R, Request>

const schema = struct(limitFields)

/**
 * Puts a strategy in front of RPC handlers, as the service of an `RpcMiddleware` that declares `RpcLimit.error`. A
 * client gets the strategy's rejections as they are. An RPC has no address, so a `Keyed` needs the option `key`. By
 * default a request costs 1, none is skipped, and no caller's deadline or priority is trusted.
 *
 * ```ts
 * import { Layer } from "effect"
 * import { RpcMiddleware } from "effect/rpc"
 * import { Bulkhead } from "effect-resilience"
 * import { RpcLimit } from "effect-resilience/rpc"
 *
 * export class Limit extends RpcMiddleware.Service<Limit>()("Limit", { error: RpcLimit.error }) {}
 *
 * export const OnServer = Layer.effect(Limit, RpcLimit.make(Bulkhead.adaptive(), { trust: () => true }))
 * export const OnClient = RpcMiddleware.layerClient(Limit, RpcLimit.propagate)
 * ```
 */
export const make = <P extends Part, R = never>(
  strategy: P,
  options: Options<R> = {}
): Effect.Effect<
  RpcMiddleware.RpcMiddleware<
    never,
    TypesOf<Built<P>>["raises"] | Rejection | ServerGaveUp,
    TypesOf<Built<P>>["needs"] | NoInfer<R>
  >,
  BuildError<P>,
  BuildNeeds<P>
> => {
  const middleware = Effect.suspend(() =>
    Effect.map(buildLimit("RpcLimit", strategy, validate<Given>("RpcLimit", schema, options)), (limit) => {
      if (limit.options.key === undefined && isKeyed(limit.strategy))
        throw invalid(
          "RpcLimit",
          "key",
          undefined,
          "a function, since all clients would share one instance of the `Keyed`"
        )
      return (handler: Effect.Effect<unknown, unknown, unknown>, request: Request) =>
        limitRpc(limit, erased(handler), request)
    })
  )
  // The signature states the types that building and running the strategy have.
  return middleware as never
}

/**
 * For `RpcMiddleware.layerClient`. It sends each call's priority, and the time that its timeouts leave. A stream or a call whose
 * result is discarded sends no deadline, since its handler is meant to outlast the caller's wait.
 */
export const propagate = <E>({
  next,
  request,
  rpc
}: Parameters<RpcMiddleware.RpcMiddlewareClient<E, never, never>>[0]): ReturnType<
  RpcMiddleware.RpcMiddlewareClient<E, never, never>
> =>
  Effect.withFiber((fiber) => {
    const call = ambientOf(fiber)
    const outlasts = request.discard === true || RpcSchema.isStreamSchema(rpc.successSchema)
    const timeout = outlasts ? Infinity : deadlineOf(call) - now(fiber.getRef(Clock.Clock))
    return next({ ...request, headers: Headers.setAll(request.headers, callerHeaders(timeout, call.priority)) })
  })
