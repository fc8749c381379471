/** Compiled, never run. `exactly<T>()(value)` compiles only if the value's type is T, no wider and no narrower. */
import { Context, Data, Effect, Layer, Schedule } from "effect"
import {
  Balancer,
  type BrokenCircuit,
  Bulkhead,
  type BulkheadRejected,
  Caching,
  Chaos,
  CircuitBreaker,
  Fallback,
  Hedging,
  type IsolatedCircuit,
  Keyed,
  Pipeline,
  RateLimiter,
  type RateLimiterRejected,
  Retry,
  type RetryExhausted,
  Strategy,
  Throttle,
  type Throttled,
  Timeout,
  type TimeoutRejected
} from "effect-resilience"
import { Guard } from "effect-resilience/promise"

type Same<X, Y> = (<T>() => T extends X ? 1 : 2) extends <T>() => T extends Y ? 1 : 2 ? true : false
declare const exactly: <Expected>() => <Actual>(
  value: Actual,
  ...mismatch: Same<Actual, Expected> extends true ? [] : [Actual]
) => void

class ApiError extends Data.TaggedError("ApiError")<{ status: number }> {}
class DbError extends Data.TaggedError("DbError") {}
class Api extends Context.Service<Api, string>()("Api") {}
class Log extends Context.Service<Log, string>()("Log") {}
class Audit extends Context.Service<Audit, string>()("Audit") {}
interface User {
  readonly name: string
}
type Of<E, R = Api, A = User> = Effect.Effect<A, E, R>
type Open = BrokenCircuit | IsolatedCircuit

declare const user: Of<ApiError>
declare const row: Of<DbError>
declare const either: Of<ApiError | DbError>
declare const guest: Effect.Effect<"guest">

// @ts-expect-error the helper itself can fail
exactly<Of<never>>()(user)

// Inline callbacks infer in a pipe, and the error channel follows each step.
exactly<Of<ApiError, Api, User | "guest">>()(
  user.pipe(
    Timeout.make("2 seconds"),
    Retry.make({
      handle: (error) => {
        exactly<ApiError | TimeoutRejected>()(error)
        return error._tag !== "ApiError" || error.status >= 500
      },
      handleResult: (value) => value.name === "",
      onRetry: ({ outcome }) => (outcome._tag === "Success" ? outcome.success.name : outcome.failure._tag)
    }),
    Fallback.make({
      handle: ["TimeoutRejected"],
      action: ({ error }) => {
        exactly<TimeoutRejected>()(error)
        return guest
      }
    })
  )
)

// Each strategy adds its errors and no others.
exactly<Of<ApiError>>()(user.pipe(Retry.make()))
exactly<Of<ApiError>>()(user.pipe(Retry.make({ schedule: Schedule.recurs(2) })))
exactly<Of<ApiError | RetryExhausted>>()(user.pipe(Retry.make({ wrapExhausted: true })))
exactly<Of<ApiError | TimeoutRejected>>()(user.pipe(Timeout.make(({ attempt }) => attempt)))
exactly<Of<ApiError>>()(user.pipe(Hedging.make({ handle: (error) => error.status > 0 })))
exactly<Of<ApiError | DbError>>()(user.pipe(Hedging.make({ action: () => row })))
exactly<Of<ApiError | DbError>>()(user.pipe(Chaos.fault({ rate: 1, error: () => new DbError() })))
exactly<Of<ApiError | DbError>>()(user.pipe(Chaos.fault({ rate: 1, error: new DbError() })))
exactly<Of<ApiError, Api, User | null>>()(user.pipe(Chaos.result({ rate: 1, value: null })))
exactly<Of<ApiError>>()(user.pipe(Chaos.latency({ rate: 1, delay: 5 })))
exactly<Of<ApiError | DbError, Api>>()(user.pipe(Chaos.behavior({ rate: 1, action: () => row })))

export const stateful = Effect.gen(function* () {
  const breaker = yield* CircuitBreaker.make()
  exactly<Of<ApiError | Open>>()(user.pipe(breaker))
  exactly<Of<DbError | Open>>()(breaker.with({ operation: "read" })(row))
  exactly<Of<ApiError | Open>>()(user.pipe(breaker, Retry.make({ handle: (error) => error._tag.length > 0 })))
  exactly<Of<ApiError | RateLimiterRejected>>()(user.pipe(yield* RateLimiter.make({ limit: 1, window: 1 })))
  exactly<Of<ApiError | BulkheadRejected>>()(user.pipe(yield* Bulkhead.make()))
  exactly<Of<ApiError | BulkheadRejected>>()(user.pipe(yield* Bulkhead.adaptive()))
  exactly<Of<ApiError | Throttled>>()(user.pipe(yield* Throttle.make()))
  exactly<Of<ApiError>>()(user.pipe(yield* Hedging.adaptive()))
  const cache = yield* Caching.make({ ttl: 1 })
  exactly<Of<ApiError>>()(user.pipe(cache))
  exactly<Effect.Effect<void>>()(cache.clear)
  exactly<Of<ApiError | Open>>()(user.pipe(yield* Keyed.make(() => CircuitBreaker.make())))
  exactly<Of<ApiError | TimeoutRejected | Open, Api | Log>>()(
    user.pipe(
      yield* Keyed.make(() => Pipeline.make("p", [Timeout.make(1), CircuitBreaker.make({ onOpened: () => Log })]))
    )
  )
})

// Fallback removes what it surely handles.
exactly<Of<never, Api, User | "guest">>()(either.pipe(Fallback.make({ action: () => guest })))
exactly<Of<DbError>>()(user.pipe(Fallback.make({ action: () => row })))
exactly<Of<DbError, Api, User | "guest">>()(
  either.pipe(Fallback.make({ handle: (error): error is ApiError => error instanceof ApiError, action: () => guest }))
)
exactly<Of<ApiError, Api, User | "guest">>()(
  user.pipe(Fallback.make({ handle: (error) => error.status === 404, action: () => guest }))
)
exactly<Of<ApiError | DbError, Api, User | "guest">>()(
  either.pipe(Fallback.make({ handle: ["ApiError"] as Array<"ApiError">, action: () => guest }))
)
declare const oneOf: "ApiError" | "DbError"
exactly<Of<ApiError | DbError, Api, User | "guest">>()(
  either.pipe(Fallback.make({ handle: [oneOf], action: () => guest }))
)
exactly<Of<never, Api, User | "guest">>()(
  either.pipe(Fallback.make({ handle: ["ApiError", "DbError"], action: () => guest }))
)
exactly<Of<never, Api, User | "guest">>()(
  user.pipe(
    Fallback.make({
      handleResult: (value) => value.name === "",
      action: ({ error }) => {
        exactly<ApiError | undefined>()(error)
        return guest
      }
    })
  )
)

// The requirements of hooks reach R.
exactly<Of<ApiError, Api | Log | Audit>>()(user.pipe(Retry.make({ onRetry: () => Log, onExhausted: () => Audit })))
exactly<Of<ApiError | TimeoutRejected, Api | Log>>()(user.pipe(Timeout.make({ duration: 1, onTimeout: () => Log })))
exactly<Of<never, Api | Log | Audit, User | string>>()(
  user.pipe(Fallback.make({ action: () => Log, onFallback: () => Audit }))
)

// A long pipeline, and a service.
const ten = [
  Chaos.fault({ rate: 0, error: new DbError() }),
  Timeout.make("1 second"),
  CircuitBreaker.make({ onOpened: () => Log }),
  RateLimiter.make({ limit: 1, window: 1 }),
  Bulkhead.make(),
  Retry.make({ handle: ["ApiError"] }),
  Hedging.make(),
  Fallback.make({ handle: ["DbError", "TimeoutRejected", "BulkheadRejected"], action: () => guest }),
  Effect.andThen(Audit, Caching.make({ ttl: 1 })),
  Timeout.make("10 seconds")
] as const
type Ten = ApiError | Open | RateLimiterRejected | TimeoutRejected

export const pipelines = Effect.gen(function* () {
  exactly<Of<Ten, Api | Log, User | "guest">>()(either.pipe(yield* Pipeline.make("ten", ten)))
  exactly<Of<ApiError>>()(user.pipe(yield* Pipeline.make("none", [])))
  const sixty = yield* Pipeline.make("sixty", [...ten, ...ten, ...ten, ...ten, ...ten, ...ten])
  exactly<Of<Ten, Api | Log, User | "guest">>()(either.pipe(sixty))
  const nested = yield* Pipeline.make("outer", [Pipeline.make("inner", [Timeout.make(1)]), Bulkhead.make()])
  exactly<Of<ApiError | TimeoutRejected | BulkheadRejected>>()(user.pipe(nested))
  const unknownLength = [Timeout.make(1), Fallback.make({ action: () => guest })]
  exactly<Of<ApiError | TimeoutRejected, Api, User | "guest">>()(user.pipe(yield* Pipeline.make("some", unknownLength)))
})

class Payments extends Pipeline.Service<Payments>()("payments", ten) {}
exactly<Of<Ten, Api | Log | Payments, User | "guest">>()(either.pipe(Payments.protect))
exactly<Of<Ten, Api | Log | Payments, User | "guest">>()(either.pipe(Payments.with({ key: "a" })))
exactly<Layer.Layer<Payments, never, Audit>>()(Payments.layer)

// A strategy made for one type is refused on another.
const apiRetry = Retry.make({ handle: (error: ApiError) => error.status >= 500 })
exactly<Of<ApiError>>()(apiRetry(user))
// @ts-expect-error DbError is no ApiError
apiRetry(row).pipe()
// @ts-expect-error nor is one member of the union
either.pipe(apiRetry).pipe()
// @ts-expect-error a User is no number
user.pipe(Retry.make({ handleResult: (value: number) => value > 0 })).pipe()
// @ts-expect-error the predicate would be given a TimeoutRejected
Pipeline.make("unsound", [Timeout.make(1), apiRetry]).pipe()
export const narrow = Effect.gen(function* () {
  const pipeline = yield* Pipeline.make("api", [apiRetry, Timeout.make(1)])
  exactly<Of<ApiError | TimeoutRejected>>()(pipeline(user))
  // @ts-expect-error a pipeline is as narrow as its parts
  pipeline(row).pipe()
})

// It all works inside a generic function.
export const generic = <A, E, R>(work: Effect.Effect<A, E, R>): Effect.Effect<A, E | TimeoutRejected, R> =>
  work.pipe(Timeout.make(1), Retry.make({ handle: (error) => error !== undefined }), Hedging.make())
export const genericFallback = <A, E, R>(work: Effect.Effect<A, E, R>): Effect.Effect<A | "guest", never, R> =>
  work.pipe(Retry.make(), Fallback.make({ action: () => guest }))
export const genericService = <A, E, R>(
  work: Effect.Effect<A, E, R>
): Effect.Effect<A | "guest", E | Ten, R | Log | Payments> => Payments.protect(work)

// Effect.fn passes its own arguments along.
exactly<Of<ApiError | TimeoutRejected>>()(
  Effect.fn(function* (_id: number) {
    return yield* user
  }, Timeout.make(1))(1)
)

// A custom strategy's types follow from its body.
const failing = Strategy.make({ kind: "failing", run: (work) => Effect.andThen(row, work) })
exactly<Of<ApiError | DbError>>()(user.pipe(failing))
const rescuing = Strategy.make({ kind: "rescuing", run: (work) => Effect.catch(work, () => guest) })
exactly<Of<never, Api, User | "guest">>()(user.pipe(rescuing))
const forUsers = Strategy.make({
  kind: "forUsers",
  run: (work: Strategy.Work<User>) => Effect.tap(work, ({ name }) => Effect.log(name))
})
exactly<Of<ApiError>>()(user.pipe(forUsers))
// @ts-expect-error it needs a User
forUsers(Effect.succeed(1)).pipe()

// A guard asks for a Layer exactly when its strategy needs one.
exactly<Promise<number | "guest">>()(Guard.make(Fallback.make({ action: () => guest })).execute(async () => Number(1)))
// @ts-expect-error Log is missing
Guard.make(Retry.make({ onRetry: () => Log }))
Guard.make(Retry.make({ onRetry: () => Log }), { layer: Layer.succeed(Log, "") })
Guard.make(
  Pipeline.make("inline", [Timeout.make(1), CircuitBreaker.make(), Retry.make({ onRetry: ({ attempt }) => attempt })])
)
Guard.make(Payments.protect, {
  layer: Layer.mergeAll(Layer.provide(Payments.layer, Layer.succeed(Audit, "")), Layer.succeed(Log, ""))
})

// Parts written in place keep their types.
class Inline extends Pipeline.Service<Inline>()("inline", [
  Timeout.make("2 seconds"),
  CircuitBreaker.make({ failureRatio: 0.5, onOpened: ({ breakDuration }) => Effect.log(breakDuration) }),
  Retry.make({ maxRetries: 3, handle: (error) => error !== null }),
  Fallback.make({ handle: ["BrokenCircuit", "IsolatedCircuit"], action: () => guest })
]) {}
exactly<Of<ApiError | TimeoutRejected, Api | Inline, User | "guest">>()(user.pipe(Inline.protect))
const logging = Retry.make({ onRetry: () => Log })
// @ts-expect-error the Layer provides another service
Guard.make(logging, { layer: Layer.merge(Layer.succeed(Audit, ""), Layer.empty) })

// A part that is one of several removes only what all of them remove, and accepts only what all accept.
declare const flag: boolean
const catchAll = Fallback.make({ action: () => guest })
export const unions = Effect.gen(function* () {
  exactly<Of<ApiError, Api, User | "guest">>()(user.pipe(yield* Pipeline.make("p", [flag ? catchAll : apiRetry])))
  const keyed = yield* Keyed.make((key) => (key === "free" ? catchAll : apiRetry))
  exactly<Of<ApiError, Api, User | "guest">>()(user.pipe(keyed))
  // @ts-expect-error one of the two is made for ApiError
  keyed(row).pipe()
})

export const balanced = Effect.gen(function* () {
  const named = yield* Balancer.make({ targets: ["a", { name: "b", tier: 1 }] })
  exactly<Of<IsolatedCircuit, never, string>>()(named.use(Effect.succeed))
  exactly<Of<ApiError | IsolatedCircuit>>()(user.pipe(named))
  exactly<Effect.Effect<void>>()(named.update(["c", { name: "d", weight: 2 }]))
  const ports = yield* Balancer.make({
    targets: [{ name: "a", value: 1 }],
    each: ({ value }) => RateLimiter.make({ limit: value, window: 1 })
  })
  exactly<Of<RateLimiterRejected | IsolatedCircuit, never, number>>()(ports.use(Effect.succeed))
  exactly<Of<ApiError | RateLimiterRejected | IsolatedCircuit>>()(ports.use(() => user))
  // @ts-expect-error a name alone is no number
  yield* ports.update(["b"])
  const strict = yield* Balancer.make({ targets: ["a"], handle: (error: ApiError) => error.status >= 500 })
  // @ts-expect-error `handle` does not accept this error
  yield* strict.use(() => row)
  const built = Balancer.make({ targets: ["a"], each: () => Effect.as(Effect.andThen(Log, row), Timeout.make(1)) })
  exactly<Of<DbError, Log | Api, void>>()(Effect.asVoid(built))
})

const logged = Retry.make({ onRetry: () => Log })
export const lists = [
  Guard.make([Timeout.make(1), CircuitBreaker.make(), Retry.make()]),
  Guard.make([Timeout.make(1), logged], { name: "p", layer: Layer.succeed(Log, "") }),
  Guard.make([logged], { context: Context.make(Log, "") }),
  // @ts-expect-error nothing provides Log
  Guard.make([Timeout.make(1), logged])
]
exactly<Promise<number | "guest">>()(
  Guard.make([Retry.make(), Fallback.make({ action: () => guest })]).execute(() => Number(1))
)
