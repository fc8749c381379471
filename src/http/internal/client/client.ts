/** Runs requests through a client's parts. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { type AnyEffect, CurrentCall, erased } from "../../../kernel/call/ambient.ts"
import { begin, type Call, outsideCall, type Step } from "../../../kernel/call/call.ts"
import type { InUse } from "../../../kernel/call/observer.ts"
import { asRequest } from "../../../kernel/call/progress.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { invalid } from "../../../kernel/options.ts"
import { decided } from "../../../kernel/outcome/outcome.ts"
import { introduce } from "../../../kernel/pipeline/pipeline.ts"
import { missingHandleResult } from "../../../kernel/pipeline/warnings.ts"
import { warnOnce } from "../../../kernel/runtime/log.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { withOptions } from "../../../kernel/strategy/callOptions.ts"
import { allParts, baseOf, carryOver, type Core, coreOf } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import { isIsolated, whileIsolated } from "../../../kernel/strategy/isolation.ts"
import { type CircuitBreaker, isCircuitBreaker } from "../../../strategies/circuitBreaker/CircuitBreaker.ts"
import { defaultReadAhead } from "../attempt/bodies.ts"
import { Exchange, type Transport } from "../attempt/exchange.ts"
import { Outgoing } from "../attempt/outgoing.ts"
import { isFromSdk, isReplayable, repetitionOf } from "../attempt/requests.ts"
import { originOf, Targets } from "../attempt/targets.ts"
import { type RateLimits, toRateLimits } from "../headers/quotaHeaders.ts"
import { isPacingCore } from "../pacing/core.ts"
import type { Arrival } from "./backlog.ts"
import {
  type ClientParts,
  clientParts,
  durationOf,
  type Given,
  type Parts,
  partsFor,
  strategyOf,
  valueFor
} from "./parts.ts"
import { linkParts, order } from "./standardPipeline.ts"

const withState = [
  "circuitBreaker",
  "concurrency",
  "rateLimiter",
  "pacing",
  "waitOut",
  "budget",
  "callQueue",
  "targets"
] as const

const withParts = (part: Any | false | undefined): ReadonlyArray<Any> => (part ? [part, ...allParts(part)] : [])

/** The core whose readings stand for a part. */
const watchedIn = (part: Any): Core => {
  const core = baseOf(part)
  return isPacingCore(core) ? core.pacers : core
}

export class Engine implements InUse {
  readonly from = "http"
  readonly name: string
  private built: ClientParts
  private usual: Parts
  private step: Step
  private readonly targets = new Targets()

  constructor(built: ClientParts) {
    this.name = built.given.name ?? "http"
    this.built = built
    this.usual = partsFor(built, {})
    this.step = linkParts(this, this.usual)
  }

  get preset(): Given["preset"] {
    return this.built.given.preset
  }

  get parts(): ReadonlyArray<Any> {
    return order.flatMap(({ isHidden, name }) => (isHidden ? [] : (strategyOf(this.usual, name) ?? [])))
  }

  warnings(): ReadonlyArray<string> {
    const { circuitBreaker, hedging, pipeline, retry } = this.usual
    const unseen = !pipeline || circuitBreaker || hedging || retry ? [] : missingHandleResult(pipeline)
    return [...unseen, ...this.unreachedTimeout()]
  }

  /** Goes on with the options of `fresh` and the state that it has. Each part must be one that the client built itself. */
  retune(fresh: ClientParts, call: Call): void {
    const before = this.parts
    const [standard, chosen] = [{ ...fresh.standard }, { ...fresh.chosen }]
    for (const name of withState) {
      const [old, next] = [this.usual[name], chosen[name] ?? standard[name]]
      if (old && !next && isIsolated(coreOf(old))) chosen[name] = whileIsolated(old)
      else if (old && !next) coreOf(old).retire?.()
      if (!old || !next) continue
      const kept = toStrategy<Any>(carryOver(baseOf(old), coreOf(next), call))
      for (const parts of [standard, chosen]) if (parts[name] === next) parts[name] = kept
    }
    this.built = { given: fresh.given, standard, chosen }
    this.usual = partsFor(this.built, {})
    this.step = linkParts(this, this.usual)
    const staying = this.parts.map(watchedIn)
    for (const core of before.map(watchedIn)) {
      if (!staying.includes(core))
        call.observer?.watch({ pipeline: this.name, strategy: core.name }, core, call, "removed")
    }
  }

  readonly quota = (key: string): Effect.Effect<RateLimits> =>
    outsideCall(({ clock }) => {
      const pacing = [this.usual.pacing, this.usual.pipeline].flatMap(withParts).map(coreOf).find(isPacingCore)
      if (pacing === undefined) return Effect.succeed({ quotas: [] })
      // A key of the user's may look like a URL too.
      const name = pacing.has(key) ? key : (originOf(key) ?? key)
      return Effect.succeed(toRateLimits(pacing.limits(name, now(clock))))
    })

  readonly breaker = (origin: string): Effect.Effect<Option.Option<CircuitBreaker>> =>
    outsideCall((call) => {
      const key = originOf(origin)
      if (key === undefined) throw invalid("breaker", "the origin", origin, 'one such as "https://api.example.com"')
      const instances = Effect.forEach(withParts(this.usual.circuitBreaker || this.usual.pipeline), (each) => {
        const built = baseOf(each).instanceFor?.(withOptions(call, { key }))
        return built === undefined ? Effect.succeed([each]) : Effect.map(Effect.orDie(built), withParts)
      })
      return Effect.map(instances, (all) => Option.fromUndefinedOr(all.flat().find(isCircuitBreaker)))
    })

  run(
    request: HttpClientRequest.HttpClientRequest,
    transport: Transport,
    own?: Parts
  ): Effect.Effect<HttpClientResponse, unknown> {
    // Every part gives a response if it gives anything.
    return Effect.withFiber((fiber): AnyEffect => {
      const target = this.targets.of(request)
      // What to say of a bad URL is up to the client underneath.
      if (target === undefined) return transport.send(request)
      const parts = own === undefined ? this.usual : partsFor(this.built, own)
      const clock = fiber.getRef(Clock.Clock)
      const { backlog, priority = fiber.getRef(CurrentCall).priority, stallsAfter = Infinity } = parts
      const arrival = { clock, key: valueFor(parts.key, target), priority, stallsAfter, target, time: now(clock) }
      if (!backlog || stallsAfter === Infinity) return this.start(fiber, arrival, transport, parts)
      return backlog.pass(arrival, () => this.start(fiber, arrival, transport, parts))
    }) as Effect.Effect<HttpClientResponse, unknown>
  }

  private start(fiber: Fiber.Fiber<unknown, unknown>, arrival: Arrival, transport: Transport, parts: Parts): AnyEffect {
    const { clock, key, target } = arrival
    const { request } = target
    if (parts.retry && isFromSdk(request)) this.noticeSdk()
    const { body } = request
    const marked = valueFor(parts.idempotent, target)
    const repetition =
      isReplayable(body) || (body._tag === "Stream" && valueFor(parts.replayableStream, target) === true)
        ? repetitionOf(request, marked === undefined ? undefined : decided("idempotent", marked))
        : "never"
    const exchange = new Exchange(transport, clock, repetition)
    const call = begin(fiber, new Outgoing(exchange, target, key))
    exchange.hangsAfter = durationOf(this.usual.totalTimeout) / 2
    exchange.stallsAfter = arrival.stallsAfter
    exchange.arrivedAt = arrival.time
    exchange.readAhead = parts.readAhead === true ? defaultReadAhead : parts.readAhead || 0
    exchange.propagatesTo = parts.propagate === true || parts.propagate?.has(target.origin) || parts.propagate
    exchange.outerProgress = call.progress
    const { actualCost, operation, priority, properties } = parts
    const options = { actualCost: actualCost as Call["actualCost"], operation, priority, properties }
    const attempts = parts === this.usual ? this.step(call) : linkParts(this, parts)(withOptions(call, options))
    const answered = exchange.around(attempts, call)
    return asRequest(call, answered, () => exchange.hasSent)
  }

  /** A short `totalTimeout` alone is no mistake. */
  private unreachedTimeout(): ReadonlyArray<string> {
    const [attempt, total] = [this.built.chosen.attemptTimeout, this.usual.totalTimeout].map(durationOf)
    if (attempt === Infinity || attempt! <= total!) return []
    return [`attemptTimeout (${attempt} ms) is never reached, since totalTimeout is ${total} ms. Raise that too.`]
  }

  private noticeSdk(): void {
    const { preset, retry } = this.built.given
    if (preset !== undefined || retry !== undefined) return
    warnOnce(
      `The HTTP client "${this.name}" is under an SDK, whose retries multiply with its own. Give it { preset: "sdk" }.`
    )
  }
}

const isEngine = (value: unknown): value is Engine =>
  Predicate.hasProperty(value, "run") && "from" in value && value.from === "http"

/** The options must have passed `clientFields`. */
export const makeEngine = (owner: string, { configured, ...given }: Given): Effect.Effect<Engine> => {
  if (configured === undefined) {
    return Effect.flatMap(Effect.orDie(clientParts(given)), (built) =>
      Effect.withFiber((fiber) => {
        const engine = new Engine(built)
        for (const warning of engine.warnings()) warnOnce(`The HTTP client "${engine.name}": ${warning}`)
        introduce(fiber, engine)
        return Effect.succeed(engine)
      })
    )
  }
  const [clash] = Object.entries(given)
  if (clash !== undefined)
    throw invalid(owner, clash[0], clash[1], "it in the configuration, since `configured` is given")
  const found = Effect.isEffect(configured) ? Effect.orDie(erased(configured)) : Effect.succeed(configured)
  return Effect.map(found, (client) => {
    if (isEngine(client)) return client
    throw invalid(owner, "configured", client, "the result of `Registry.http(name)`")
  })
}
