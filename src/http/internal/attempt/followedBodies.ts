/** Follows a body that is handed on at once. Headers alone would make a target look quick and idle while its bodies crawl or break. */
import { causesOf } from "../../../kernel/errors/fields.ts"
import { networkFailure } from "../../../kernel/errors/network.ts"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type { Rest } from "../../../strategies/balancer/kind.ts"
import { hasNothingToRead, isEventStream, Received, withBody } from "./bodies.ts"
import { foreignBodyOf, webOf } from "./responses.ts"

/** So much is read without waiting for the caller, who may never read a small body. */
const ahead = 64 * 1024

const rests = new WeakMap<object, Rest>()

export const restOf = (response: object): Rest | undefined => rests.get(response)

export class BodyFollower {
  /** `fetch` frees the connection of a response that nobody holds, but cannot once we have its reader. */
  private readonly abandoned = new FinalizationRegistry<Received>((body) => body.drop(undefined))

  follow(response: HttpClientResponse): HttpClientResponse {
    const web = webOf(response)
    const isPassed = response.status >= 400 || response.request.method === "HEAD" || (web && foreignBodyOf(web))
    if (isPassed || hasNothingToRead(response)) return response
    const body = new Received(response)
    const result = withBody(response, body)
    this.abandoned.register(webOf(result)!.body!, body)
    rests.set(result, restFor(body, isEventStream(response) ? 0 : ahead))
    return result
  }
}

/** A function of its own, so that nothing here holds on to the response. It has begun once more than `telling` bytes have come. */
const restFor = (body: Received, telling: number): Rest => {
  let begin: () => void
  const begun = new Promise<void>((resolve) => (begin = resolve))
  const ended = new Promise<boolean>((resolve) => {
    body.onProgress = () => {
      const { end, size } = body
      if (end !== undefined || size > telling) begin()
      if (end !== undefined)
        resolve(end !== "whole" && causesOf(end.cutBy).some((each) => networkFailure(each)?.unhealthy))
      else if (size <= ahead) void body.more()
    }
    body.onProgress()
  })
  return { begun, ended }
}
