/** Runs requests through a client's parts. */
import * as Effect from "effect/Effect"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import { begin, type Call, outsideCall } from "../../kernel/call.ts"
import { withOptions } from "../../kernel/callOptions.ts"
import { allParts, coreOf } from "../../kernel/core.ts"
import { invalid } from "../../kernel/options.ts"
import { decided } from "../../kernel/outcome.ts"
import type { Any } from "../../kernel/types.ts"
import { type CircuitBreaker, isCircuitBreaker } from "../../strategies/circuitBreaker/CircuitBreaker.ts"
import { isPacing } from "../Pacing.ts"
import { Exchange, type Send } from "./exchange.ts"
import { clientParts, type Given, type Parts, valueFor } from "./parts.ts"
import type { RateLimits } from "./rateLimits.ts"
import { isIdempotent, isReplayable } from "./requests.ts"
import { Sending } from "./sending.ts"
import { linkParts } from "./standardPipeline.ts"

export interface Engine {
  run(request: HttpClientRequest.HttpClientRequest, send: Send, own?: Parts): Effect.Effect<HttpClientResponse, unknown>
  readonly quota: (key: string) => Effect.Effect<RateLimits>
  readonly breaker: (origin: string) => Effect.Effect<Option.Option<CircuitBreaker>>
}

const breakerIn = (part: Any | false | undefined, origin: string): Effect.Effect<Option.Option<CircuitBreaker>> =>
  outsideCall((call) => {
    if (!URL.canParse(origin)) throw invalid("breaker", "the origin", origin, 'one such as "https://api.example.com"')
    const parts = part ? [part, ...allParts(part)] : []
    const instances = Effect.forEach(parts, (each) => {
      const built = coreOf(each).instanceFor?.(withOptions(call, { key: new URL(origin).origin }))
      return built === undefined
        ? Effect.succeed([each])
        : Effect.map(Effect.orDie(built), (one) => [one, ...allParts(one)])
    })
    return Effect.map(instances, (all) => Option.fromUndefinedOr(all.flat().find(isCircuitBreaker)))
  })

/** The options must have passed `clientFields`. */
export const makeEngine = (given: Given): Effect.Effect<Engine> =>
  Effect.map(Effect.orDie(clientParts(given)), (partsFor) => {
    const { name = "http" } = given
    const usual = partsFor({})
    const usualStep = linkParts(name, usual)
    const paced = [usual.pacing, usual.pipeline]
      .flatMap((part) => (part ? [part, ...allParts(part)] : []))
      .find(isPacing)
    return {
      quota: (key) => paced?.quota(key) ?? Effect.succeed({ quotas: [] }),
      breaker: (origin) => breakerIn(usual.circuitBreaker || usual.pipeline, origin),
      run: (request, send, own) =>
        Effect.withFiber((fiber) => {
          const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
          // What to say of a bad URL is up to the client underneath.
          if (url === undefined) return send(request)
          const target = { request, url }
          const parts = own === undefined ? usual : partsFor(own)
          const { body } = request
          const exchange = new Exchange(
            send,
            decided("idempotent", valueFor(parts.idempotent, target) ?? isIdempotent(request)),
            isReplayable(body) || (body._tag === "Stream" && valueFor(parts.replayableStream, target) === true)
          )
          const call = begin(fiber, new Sending(exchange, target, valueFor(parts.key, target)))
          const { actualCost, operation, priority, properties } = parts
          // Every part gives a response if it gives anything.
          const options = { actualCost: actualCost as Call["actualCost"], operation, priority, properties }
          const attempts = own === undefined ? usualStep(call) : linkParts(name, parts)(withOptions(call, options))
          return exchange.around(attempts) as Effect.Effect<HttpClientResponse, unknown>
        })
    }
  })
