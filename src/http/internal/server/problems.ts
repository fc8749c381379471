/** The refusals of `HttpLimit` as the typed errors that an `HttpApiClient` gives. */
import * as Duration from "effect/Duration"
import * as HttpApiError from "effect/http-api/HttpApiError"
import * as HttpApiSchema from "effect/http-api/HttpApiSchema"
import * as Schema from "effect/Schema"
import { markRemote } from "../../../kernel/errors/wire.ts"
import { wholeSeconds } from "./policies.ts"
import { quotaExceeded, reducedCapacity } from "./refusals.ts"

const inBody = { "violated-policies": Schema.Array(Schema.String) }
const fields = { ...inBody, retryAfter: Schema.optionalKey(Schema.Duration) }

/** A server's rate limiter refused the request. `retryAfter` is absent when waiting cannot help. */
export class QuotaExceeded extends HttpApiError.Problem<QuotaExceeded>()("QuotaExceeded", quotaExceeded, fields) {}

/** A server shed the request, or did not answer it in time. */
export class ReducedCapacity extends HttpApiError.Problem<ReducedCapacity>()(
  "ReducedCapacity",
  reducedCapacity,
  fields
) {}

/** The wait travels in `Retry-After` and not in the body. */
const withWait = <Problem extends QuotaExceeded | ReducedCapacity>(
  problem: Schema.Codec<Problem, unknown> & (new (props: Schema.Struct.Type<typeof fields>) => Problem),
  declaration: HttpApiError.ProblemDeclaration<string, number>
): Schema.Codec<Problem, unknown> => {
  class Body extends HttpApiError.Problem<Body>()(`${problem.name}Body`, declaration, inBody) {}
  return problem.pipe(
    HttpApiSchema.encodeToWithHeaders(
      { body: Body, headers: { "retry-after": Schema.optionalKey(Schema.String) } },
      {
        decode: ({ body, headers }) => {
          const seconds = Number(headers["retry-after"])
          const wait = seconds >= 0 ? { retryAfter: Duration.seconds(seconds) } : {}
          return markRemote(new problem({ "violated-policies": body["violated-policies"], ...wait }))
        },
        encode: (error) => ({
          body: new Body({ "violated-policies": error["violated-policies"] }),
          headers:
            error.retryAfter === undefined
              ? {}
              : { "retry-after": String(wholeSeconds(Duration.toMillis(error.retryAfter))) }
        })
      }
    )
  )
}

/** The Schemas of `QuotaExceeded` and `ReducedCapacity`, for the `error` of an `HttpApiMiddleware`. */
export const errors: readonly [Schema.Codec<QuotaExceeded, unknown>, Schema.Codec<ReducedCapacity, unknown>] = [
  withWait(QuotaExceeded, quotaExceeded),
  withWait(ReducedCapacity, reducedCapacity)
]
