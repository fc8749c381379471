/** The standard pipeline. It is linked for each request, since the request decides which parts run, and with which key. */
import * as Effect from "effect/Effect"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import { within } from "../../core/internal/ambient.ts"
import type { Step } from "../../core/internal/call.ts"
import { allParts, coreOf } from "../../core/internal/core.ts"
import { toStrategy } from "../../core/internal/facade.ts"
import { measured } from "../../core/internal/measured.ts"
import type { Any, Strategy } from "../../core/Strategy.ts"
import { isPacing } from "../Pacing.ts"
import { Exchange, isIdempotent, isReplayable, type Send } from "./exchange.ts"
import { clientParts, type Given, type Parts } from "./parts.ts"
import type { RateLimits } from "./rateLimits.ts"
import { CurrentBudget, hedging, retrying } from "./repeats.ts"
import type { Target } from "./routes.ts"

export interface Engine {
  run(request: HttpClientRequest.HttpClientRequest, send: Send, own?: Parts): Effect.Effect<HttpClientResponse, unknown>
  readonly quota: (key: string) => Effect.Effect<RateLimits>
}

const valueFor = <T extends string | boolean>(
  option: T | undefined | ((request: HttpClientRequest.HttpClientRequest) => T | undefined),
  { request }: Target
): T | undefined => (typeof option === "function" ? option(request) : option)

const stepFor = (pipeline: string, parts: Parts, primary: Target, exchange: Exchange): Step => {
  const wrap = (next: Step, part: Any | false | undefined, key?: string): Step => {
    if (!part) return next
    // Every strategy has `with`; only its type arguments are unknown here.
    return coreOf(key === undefined ? part : (part as Strategy).with({ key, cost: parts.cost })).link(next, pipeline)
  }

  const attemptAt = (target: Target): Step => {
    const { origin } = target.url
    const key = valueFor(parts.key, target) ?? origin
    let step: Step = (call) => within(call, exchange.attempt(target))
    step = wrap(step, parts.pipeline, key)
    step = wrap(step, parts.attemptTimeout)
    step = wrap(step, parts.circuitBreaker, origin)
    return wrap(step, parts.pacing, key)
  }

  const attempts: Step = (call) =>
    Effect.withFiber((fiber) => {
      const repeating = { pipeline, exchange, budget: parts.budget ? fiber.getRef(CurrentBudget) : undefined }
      const once =
        parts.hedging && exchange.repeatable
          ? hedging(parts.hedging, repeating, primary, attemptAt)
          : attemptAt(primary)
      return (parts.retry ? retrying(parts.retry, repeating, once) : once)(call)
    })

  let step = wrap(attempts, (parts.retry || parts.hedging) && parts.budget, primary.url.origin)
  step = wrap(step, parts.totalTimeout)
  step = wrap(step, parts.concurrency)
  return (call) => measured("pipeline", { pipeline, strategy: pipeline }, call, step)
}

const run = (name: string, parts: Parts, primary: Target, send: Send): Effect.Effect<HttpClientResponse, unknown> => {
  const { body } = primary.request
  const exchange = new Exchange(
    send,
    valueFor(parts.idempotent, primary) ?? isIdempotent(primary.request),
    isReplayable(body) || (body._tag === "Stream" && valueFor(parts.replayableStream, primary) === true)
  )
  const step = stepFor(name, parts, primary, exchange)
  const { operation, priority, properties } = parts
  const strategy = toStrategy<Strategy>({ kind: "pipeline", name, options: {}, link: () => step })
  const configured =
    (operation ?? priority ?? properties) ? strategy.with({ operation, priority, properties }) : strategy
  // The step brings its own work, and every part gives a response if it gives anything.
  return exchange.around(configured(Effect.void)) as Effect.Effect<HttpClientResponse, unknown>
}

/** The options must have passed `clientFields`. */
export const makeEngine = (given: Given): Effect.Effect<Engine> =>
  Effect.map(Effect.orDie(clientParts(given)), (partsFor) => {
    const { pacing, pipeline } = partsFor()
    const paced = [pacing, pipeline].flatMap((part) => (part ? [part, ...allParts(part)] : [])).find(isPacing)
    return {
      quota: (key) => paced?.quota(key) ?? Effect.succeed({ quotas: [] }),
      run: (request, send, own) =>
        Effect.suspend(() => {
          const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
          // What to say of a bad URL is up to the client underneath.
          return url === undefined ? send(request) : run(given.name ?? "http", partsFor(own), { request, url }, send)
        })
    }
  })
