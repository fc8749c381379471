/** Runs requests through a client's parts. */
import * as Effect from "effect/Effect"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import { begin } from "../../kernel/call.ts"
import { withOptions } from "../../kernel/callOptions.ts"
import { allParts } from "../../kernel/core.ts"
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
}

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
            valueFor(parts.idempotent, target) ?? isIdempotent(request),
            isReplayable(body) || (body._tag === "Stream" && valueFor(parts.replayableStream, target) === true)
          )
          const call = begin(fiber, new Sending(exchange, target, valueFor(parts.key, target)))
          const { operation, priority, properties } = parts
          const attempts =
            own === undefined
              ? usualStep(call)
              : linkParts(name, parts)(withOptions(call, { operation, priority, properties }))
          // Every part gives a response if it gives anything.
          return exchange.around(attempts) as Effect.Effect<HttpClientResponse, unknown>
        })
    }
  })
