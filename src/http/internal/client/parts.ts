/** Turns options into the parts of the pipeline, and checks them all before the first request. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import * as Predicate from "effect/Predicate"
import { isPastCallersDeadline, priorities } from "../../../kernel/call/ambient.ts"
import type { Any } from "../../../kernel/call/types.ts"
import * as Options from "../../../kernel/options.ts"
import { listsStatus, outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { build } from "../../../kernel/pipeline/pipeline.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { fromCore } from "../../../kernel/strategy/blueprint.ts"
import { coreOf, isStrategy } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import { addressOf } from "../../../kernel/strategy/store.ts"
import * as Bulkhead from "../../../strategies/bulkhead/Bulkhead.ts"
import * as CircuitBreaker from "../../../strategies/circuitBreaker/CircuitBreaker.ts"
import { circuitBreakerKind, type Judge, makeBreaker } from "../../../strategies/circuitBreaker/kind.ts"
import * as Keyed from "../../../strategies/keyed/Keyed.ts"
import * as RateLimiter from "../../../strategies/rateLimiter/RateLimiter.ts"
import * as Timeout from "../../../strategies/timeout/Timeout.ts"
import { exchangeOf } from "../attempt/outgoing.ts"
import type { Target } from "../attempt/targets.ts"
import { refuseCache } from "../noCache.ts"
import { makePacing } from "../pacing/core.ts"
import { Backlog } from "./backlog.ts"
import { Balancers } from "./balancers.ts"
import { WaitOut } from "./batch.ts"
import { budgets } from "./budgets.ts"
import { type Options as ClientOptions, presets, type RequestOptions } from "./clientOptions.ts"
import { inProgress } from "./inProgress.ts"
import { type HedgingPart, hedgingPart, retryPart } from "./repeats.ts"
import { checkedAlternatives, checkedOrigins, checkedTargets } from "./routes.ts"

type Stateful = "circuitBreaker" | "pacing" | "rateLimiter" | "budget" | "concurrency" | "pipeline" | "targets"
type Stateless = "attemptTimeout" | "totalTimeout" | "retry"
type Strategies = {
  readonly [Name in Stateful | Stateless | "waitOut" | "callQueue" | "inProgress"]?: Any | false | undefined
}

export type PartName = keyof Strategies | "hedging"

/** A part that is absent or `false` is off. */
export interface Parts extends Strategies, Omit<RequestOptions, keyof Strategies | "hedging"> {
  readonly hedging?: HedgingPart | false | undefined
  readonly propagate?: ReadonlySet<string> | true | undefined
  readonly backlog?: Backlog | false | undefined
  readonly isAttemptTimeoutGiven?: boolean | undefined
  /** The milliseconds of the total timeout if that is the batch preset's own, and else infinity. */
  readonly stallsAfter?: number | undefined
}

export const strategyOf = (parts: Parts, name: PartName): Any | undefined =>
  (name === "hedging" ? parts.hedging && parts.hedging.strategy : parts[name]) || undefined

export const valueFor = <T extends string | boolean>(
  option: T | undefined | ((request: HttpClientRequest) => T | undefined),
  { request }: Target
): T | undefined => (typeof option === "function" ? option(request) : option)

/** The milliseconds of a timeout part, which are infinite if it is off. */
export const durationOf = (timeout: Any | false | undefined): number =>
  timeout ? Number(Reflect.get(coreOf(timeout).options, "duration")) : Infinity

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
  replayableStream: Options.orFunction(Options.boolean),
  readAhead: Options.orCode(Options.number({ min: 0, integer: true }), "true or false", Predicate.isBoolean)
}

export const clientFields: Record<keyof ClientOptions, Options.Leaf> = {
  name: Options.text,
  configured: Options.code("the result of `Registry.http(name)`", Predicate.isObjectKeyword),
  preset: Options.choice(...Object.keys(presets)),
  ...common,
  circuitBreaker: optionsOrStrategy,
  pacing: optionsOrStrategy,
  rateLimiter: optionsOrStrategy,
  budget: options,
  propagate: either("true, false or a list of origins", Predicate.isBoolean, Array.isArray),
  targets: Options.anything,
  concurrency: optionsOrStrategy,
  pipeline: either("a Strategy or an Effect of one", isStrategy, Effect.isEffect)
}

const requestSchema = Options.struct({
  ...common,
  circuitBreaker: readyMade,
  pacing: readyMade,
  rateLimiter: readyMade,
  budget: either("false", isOff),
  concurrency: readyMade,
  pipeline: either("a Strategy", isStrategy),
  cost: Options.number({ min: 0 }),
  actualCost: Options.callback,
  priority: Options.choice(...priorities),
  operation: Options.text,
  properties: Options.code("an object", Predicate.isObject)
})

export type Given = ClientOptions<unknown, unknown>

const timeoutOf = (name: string, duration: Duration.Input | false): Any | false =>
  duration !== false && Timeout.make({ name, duration })

const statelessParts = ({
  attemptTimeout,
  hedging,
  retry,
  totalTimeout
}: Pick<Given, Stateless | "hedging">): Parts => ({
  ...(attemptTimeout === undefined ? {} : { attemptTimeout: timeoutOf("attemptTimeout", attemptTimeout) }),
  ...(totalTimeout === undefined ? {} : { totalTimeout: timeoutOf("totalTimeout", totalTimeout) }),
  ...(retry === undefined ? {} : { retry: retry && retryPart(retry) }),
  ...(hedging === undefined ? {} : { hedging: hedging && hedgingPart(hedging) })
})

/** Where an origin has both, its `targets` hold. */
const targetsPart = ({ hedging, targets }: Pick<Given, "hedging" | "targets">): Any | undefined => {
  const routes = new Map([
    ...checkedAlternatives(hedging ? hedging.alternatives : undefined),
    ...checkedTargets(targets)
  ])
  return routes.size === 0 ? undefined : toStrategy<Any>(new Balancers(routes))
}

/** A breaker goes by the record of each attempt. */
const judgeFor =
  ({ handle, ignore }: CircuitBreaker.Options): Judge =>
  (call, exit, millis) => {
    if (Exit.hasDies(exit)) return undefined
    const exchange = exchangeOf(call)
    // The client's total timeout ends an attempt by interrupting it. That is a hang if the server had most of the time.
    const hung = Exit.hasInterrupts(exit) && millis >= exchange.hangsAfter ? call.deadline?.expiredWith : undefined
    const { health, reply } = exchange.recordOf(outcomeOf(exit))
    // A server that was told a caller's deadline fails the request at about the time that we would give it up.
    if (health === "failure" && isPastCallersDeadline(call, now(call.clock))) return { health: "neither", hung }
    if (listsStatus(ignore, reply?.status)) return { health: "neither", hung }
    const isListed = listsStatus(handle, reply?.status)
    return { health: isListed === undefined ? health : isListed ? "failure" : "success", hung }
  }

const breakers = (given: Exclude<Given["circuitBreaker"], Any | false | undefined>): Effect.Effect<Any> =>
  Effect.withFiber(({ context }) => {
    // Each breaker is built on its origin's first request, which is too late to hear of a bad option.
    const checked = Options.validate<CircuitBreaker.Options>("CircuitBreaker", circuitBreakerKind.schema, given)
    circuitBreakerKind.check!(checked as never)
    if (checked.store !== undefined) addressOf("CircuitBreaker", checked.name, context)
    const judge = judgeFor(checked)
    return Keyed.make(() => makeBreaker<Any>(checked, judge), {
      name: checked.name ?? "circuitBreaker"
    })
  })

/** The options that were given, over those of the preset. */
const over = <O extends object>(defaults: object | false | undefined, given: O): O => ({
  ...(defaults || undefined),
  ...(Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)) as O)
})

const stateful = <O extends object>(
  given: O | Any | false,
  defaults: object | false | undefined,
  make: (options: O) => Effect.Effect<Any>
): Effect.Effect<Any | false> => {
  if (given === false) return Effect.succeed(false)
  return isStrategy(given) ? Effect.succeed<Any>(given) : make(over(defaults, given))
}

/**
 * A queue that the user gives `concurrency` also holds back each key's calls before their total timeout starts. Without
 * that, a long queue would move on to pacing at once, which rejects the calls that it cannot serve within that timeout.
 */
const callQueues = (given: Given["concurrency"]): Effect.Effect<Any | false> => {
  if (!given || isStrategy(given) || !(given.queueLimit ?? given.maxWait)) return Effect.succeed(false)
  return Keyed.make(() => Bulkhead.make({ ...given, store: undefined }), { name: "backlog" })
}

/** With no limit to the calls at once, none may be kept waiting for others. */
const backlogFor = (name: string, concurrency: Any | false): Backlog | false => {
  const limit: unknown = concurrency && Reflect.get(coreOf(concurrency).options, "limit")
  return typeof limit === "number" && new Backlog(name, Math.max(1000, limit))
}

/** Throws `InvalidOptions`. */
export const requestParts = (owner: string, requestOptions: RequestOptions): Parts => {
  const given = Options.validate<RequestOptions>(owner, requestSchema, requestOptions)
  const { attemptTimeout, hedging, retry, totalTimeout, ...rest } = given
  if (rest.pipeline) refuseCache(owner, "pipeline", rest.pipeline)
  const targets = targetsPart({ hedging })
  return { ...rest, ...(targets && { targets }), ...statelessParts({ attemptTimeout, hedging, retry, totalTimeout }) }
}

/** A client's parts, with their state. */
export interface ClientParts {
  readonly given: Given
  /** Those of the preset, and those that the options ask for, which a `pipeline` does not replace. */
  readonly standard: Parts
  readonly chosen: Parts
}

/** The parts for a request, from that request's own. */
export const partsFor = ({ chosen, standard }: ClientParts, own: Parts): Parts => {
  const parts = over<Parts>(
    {},
    { ...chosen, ...own, ...(own.concurrency === undefined ? {} : { callQueue: false, backlog: false }) }
  )
  const all = parts.pipeline ? parts : { ...standard, ...(parts.hedging && { retry: false as const }), ...parts }
  const stallsAfter = all.waitOut && parts.totalTimeout === undefined ? durationOf(all.totalTimeout) : Infinity
  return { ...all, isAttemptTimeoutGiven: parts.attemptTimeout !== undefined, stallsAfter }
}

export const clientParts = (given: Given): Effect.Effect<ClientParts, unknown> =>
  Effect.gen(function* () {
    const preset = presets[given.preset ?? "interactive"]
    const standard = {
      ...statelessParts(preset),
      circuitBreaker: yield* stateful(given.circuitBreaker ?? {}, undefined, breakers),
      pacing: yield* stateful(given.pacing ?? {}, preset.pacing, (options) =>
        makePacing(options, given.preset === "batch")
      ),
      concurrency: yield* stateful(given.concurrency ?? {}, preset.concurrency, Bulkhead.make),
      waitOut: given.preset === "batch" && (yield* Keyed.make(() => fromCore(() => new WaitOut()), { name: "batch" }))
    }
    const chosen: Parts = {
      ...statelessParts({ ...given, retry: given.retry && over(preset.retry, given.retry) }),
      circuitBreaker: given.circuitBreaker && standard.circuitBreaker,
      pacing: given.pacing && standard.pacing,
      rateLimiter: yield* stateful<RateLimiter.Options<unknown, unknown>>(
        given.rateLimiter ?? false,
        preset.rateLimiter,
        RateLimiter.make
      ),
      concurrency: given.concurrency && standard.concurrency,
      backlog: given.preset === "batch" && backlogFor(given.name ?? "http", standard.concurrency),
      callQueue: yield* callQueues(given.concurrency),
      budget: yield* stateful(given.budget ?? preset.budget ?? {}, undefined, budgets),
      pipeline: given.pipeline && (yield* build("ResilientHttp", "pipeline", given.pipeline)),
      targets: targetsPart(given),
      propagate:
        typeof given.propagate === "object"
          ? checkedOrigins("propagate", given.propagate)
          : given.propagate || undefined,
      inProgress: toStrategy<Any>(inProgress),
      readAhead: given.readAhead ?? preset.readAhead,
      key: given.key,
      idempotent: given.idempotent,
      replayableStream: given.replayableStream
    }
    if (chosen.pipeline) refuseCache("ResilientHttp", "pipeline", chosen.pipeline)
    return { given, standard, chosen }
  })
