/** Turns options into the parts of the pipeline, and checks them all before the first request. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { priorities } from "../../core/internal/ambient.ts"
import { coreOf, isStrategy } from "../../core/internal/core.ts"
import { describe, type Description } from "../../core/internal/describe.ts"
import * as Options from "../../core/internal/options.ts"
import { build } from "../../core/internal/pipeline.ts"
import type { Any } from "../../core/Strategy.ts"
import * as Bulkhead from "../../strategies/Bulkhead.ts"
import * as CircuitBreaker from "../../strategies/CircuitBreaker.ts"
import { circuitSchema, resolveCircuit } from "../../strategies/internal/circuitOptions.ts"
import { addressOf } from "../../strategies/internal/store.ts"
import * as Keyed from "../../strategies/Keyed.ts"
import * as Timeout from "../../strategies/Timeout.ts"
import * as Pacing from "../Pacing.ts"
import type { Options as ClientOptions, RequestOptions } from "./clientOptions.ts"
import { budgets, checkedHedging, checkedRetry, type HedgingPart, type RetryPart } from "./repeats.ts"
import { isFault, replyIn } from "./replies.ts"

type Stateful = "circuitBreaker" | "pacing" | "budget" | "concurrency" | "pipeline"
type Strategies = { readonly [Name in Stateful | "attemptTimeout" | "totalTimeout"]?: Any | false | undefined }

/** A part that is absent or `false` is off. */
export interface Parts extends Strategies, Omit<RequestOptions, keyof Strategies | "retry" | "hedging"> {
  readonly retry?: RetryPart | false | undefined
  readonly hedging?: HedgingPart | false | undefined
}

const isOff = (value: unknown): boolean => value === false
const either = (expected: string, ...tests: ReadonlyArray<(value: unknown) => boolean>): Options.Leaf =>
  Options.code(expected, (value) => tests.some((test) => test(value)))

const timeout = Options.orCode(Options.duration({ above: 0, infinite: true }), "false", isOff)
const isOptions = (value: unknown): boolean => Predicate.isObject(value) && !Effect.isEffect(value)
const options = either("its options, or false", isOptions, isOff)
const optionsOrStrategy = either("its options, a Strategy, or false", isOptions, isStrategy, isOff)
const readyMade = either("a Strategy, or false", isStrategy, isOff)

const common = {
  attemptTimeout: timeout,
  hedging: options,
  retry: options,
  totalTimeout: timeout,
  key: Options.orFunction(Options.text),
  idempotent: Options.orFunction(Options.boolean),
  replayableStream: Options.orFunction(Options.boolean)
}

export const clientFields: Record<keyof ClientOptions, Options.Leaf> = {
  name: Options.text,
  ...common,
  circuitBreaker: optionsOrStrategy,
  pacing: optionsOrStrategy,
  budget: options,
  concurrency: optionsOrStrategy,
  pipeline: either("a Strategy or an Effect of one", isStrategy, Effect.isEffect)
}

const requestSchema = Options.struct({
  ...common,
  circuitBreaker: readyMade,
  pacing: readyMade,
  budget: either("false", isOff),
  concurrency: readyMade,
  pipeline: either("a Strategy", isStrategy),
  cost: Options.number({ min: 0 }),
  priority: Options.choice(...priorities),
  operation: Options.text,
  properties: Options.code("an object", Predicate.isObject)
})

export type Given = ClientOptions<unknown, unknown>

const timeoutOf = (name: string, duration: Duration.Input | false): Any | false =>
  duration !== false && Timeout.make({ name, duration })

const statelessParts = ({ attemptTimeout, hedging, retry, totalTimeout }: Given): Parts => ({
  ...(attemptTimeout === undefined ? {} : { attemptTimeout: timeoutOf("attemptTimeout", attemptTimeout) }),
  ...(totalTimeout === undefined ? {} : { totalTimeout: timeoutOf("totalTimeout", totalTimeout) }),
  ...(retry === undefined ? {} : { retry: retry && checkedRetry(retry) }),
  ...(hedging === undefined ? {} : { hedging: hedging && checkedHedging(hedging) })
})

const breakers = (given: Exclude<Given["circuitBreaker"], Any | false | undefined>): Effect.Effect<Any> =>
  Effect.withFiber(({ context }) => {
    // Each breaker is built on its origin's first request, which is too late to hear of a bad option.
    const checked = Options.validate<CircuitBreaker.Options>("CircuitBreaker", circuitSchema, given)
    resolveCircuit(checked)
    if (checked.store !== undefined) addressOf("CircuitBreaker", checked.name, context)
    const saysNothing = (error: unknown): boolean => !isFault(error) && replyIn(error) === undefined
    const errors = checked.handle === undefined ? { handle: isFault, ignore: saysNothing } : {}
    return Keyed.make(() => CircuitBreaker.make({ ...errors, handleResult: isFault, ...checked }), {
      name: checked.name ?? "circuitBreaker"
    })
  })

const stateful = <O extends object>(
  given: O | Any | false,
  make: (options: O) => Effect.Effect<Any>
): Effect.Effect<Any | false> => {
  if (given === false) return Effect.succeed(false)
  return isStrategy(given) ? Effect.succeed<Any>(given) : make(given)
}

const cachesByKey = ({ kind, options, strategies = [] }: Description): boolean =>
  (kind === "caching" && !("keyFor" in options)) || strategies.some(cachesByKey)

const checkKey = ({ key, pipeline }: Parts): void => {
  if (!pipeline || key !== undefined || !describe(coreOf(pipeline)).some(cachesByKey)) return
  const expected = "a function of the request, since the pipeline would cache one response for a whole origin"
  throw Options.invalid("ResilientHttp", "key", key, expected)
}

/** Throws `InvalidOptions`. */
export const requestParts = (owner: string, requestOptions: RequestOptions): Parts => {
  const given = Options.validate<RequestOptions>(owner, requestSchema, requestOptions)
  const { attemptTimeout, hedging, retry, totalTimeout, ...rest } = given
  return { ...rest, ...statelessParts({ attemptTimeout, hedging, retry, totalTimeout }) }
}

/** Builds a client's state. The result gives the parts for a request, from that request's own. */
export const clientParts = (given: Given): Effect.Effect<(own?: Parts) => Parts, unknown> =>
  Effect.gen(function* () {
    const standard = {
      ...statelessParts({ attemptTimeout: 10_000, retry: {}, totalTimeout: 30_000 }),
      circuitBreaker: yield* stateful(given.circuitBreaker ?? {}, breakers),
      pacing: yield* stateful(given.pacing ?? {}, Pacing.make),
      concurrency: yield* stateful(given.concurrency ?? {}, Bulkhead.make)
    }
    const chosen: Parts = {
      ...statelessParts(given),
      circuitBreaker: given.circuitBreaker && standard.circuitBreaker,
      pacing: given.pacing && standard.pacing,
      concurrency: given.concurrency && standard.concurrency,
      budget: yield* stateful(given.budget ?? {}, budgets),
      pipeline: given.pipeline && (yield* build("ResilientHttp", "pipeline", given.pipeline)),
      key: given.key,
      idempotent: given.idempotent,
      replayableStream: given.replayableStream
    }
    const resolve = (own: Parts): Parts => {
      const asked = Object.entries({ ...chosen, ...own }).filter(([, part]) => part !== undefined)
      const parts: Parts = Object.fromEntries(asked)
      checkKey(parts)
      return parts.pipeline ? parts : { ...standard, ...(parts.hedging ? { retry: false } : {}), ...parts }
    }
    const usual = resolve({})
    return (own) => (own === undefined ? usual : resolve(own))
  })
