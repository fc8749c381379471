/** What `HttpLimit` tells the client of one request: its quota, a refusal, and whether to retry. */
import * as Effect from "effect/Effect"
import { classifyStatus } from "../../../kernel/errors/classification.ts"
import type { Admission, Handler, Rejection } from "../../../kernel/server/admission.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import type { HttpLimit } from "./options.ts"
import { type HeaderList, headersFor, limitersIn, policiesOf, type Policy } from "./policies.ts"
import { type Refusal, refusalFor } from "./refusals.ts"

export const actualCostOf = ({ options: { actualCost } }: HttpLimit, request: unknown): Handler["actualCost"] =>
  actualCost && ((status) => actualCost(status, request))

export class Statements {
  private readonly limit: HttpLimit
  private readonly admission: Admission
  private known: ReadonlyArray<Policy> | undefined = undefined

  constructor(limit: HttpLimit, admission: Admission) {
    this.limit = limit
    this.admission = admission
  }

  /** `RateLimit` and `RateLimit-Policy`. They are to be added to what another limit has put there. */
  quota(): Effect.Effect<HeaderList> {
    return Effect.mapEager(this.policies(), headersFor)
  }

  refusal(rejection: Rejection, request: unknown): Effect.Effect<Refusal> {
    return Effect.map(this.policies(), (all) =>
      refusalFor(rejection, all, this.limit.options.message?.(rejection, request), this.admission.terms.isTrusted)
    )
  }

  /** Whether a response with this status is to say `x-should-retry: false`. */
  forbidsRetry(status: number): boolean {
    const { inbound, terms } = this.admission
    return terms.isTrusted && inbound?.setback !== undefined && classifyStatus(status)?.transient === true
  }

  /** They are read once, so that a refusal's body agrees with its headers. */
  private policies(): Effect.Effect<ReadonlyArray<Policy>> {
    const { known, limit } = this
    const { isSkipped, key } = this.admission.terms
    if (known !== undefined || isSkipped || limit.options.headers === false) return Effect.succeed(known ?? [])
    return Effect.map(policiesOf(limitersIn(coreOf(limit.strategy), key)), (all) => (this.known = all))
  }
}
