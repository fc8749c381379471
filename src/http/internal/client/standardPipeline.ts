/** The order of a client's parts. */
import * as Effect from "effect/Effect"
import { type Call, derive, runWork, type Step, whenDone } from "../../../kernel/call/call.ts"
import type { InUse } from "../../../kernel/call/observer.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { measuredPipeline } from "../../../kernel/outcome/measured.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import { exchangeOf, outgoingOf } from "../attempt/outgoing.ts"
import { durationOf, type PartName, type Parts, strategyOf } from "./parts.ts"
import { noticingUnseenFailures } from "./unseenFailures.ts"

/** Links the place's part, or another in its stead. */
type Link = (next: Step, part?: Any) => Step

interface Place {
  readonly name: PartName
  /** What the part is given as the call's `key`: the origin, or the user's name for the quota if there is one. */
  readonly key?: "origin" | "quota"
  /** Whether it is given the request's `cost`. */
  readonly isCharged?: true
  /** Whether it is left out of the client's description. */
  readonly isHidden?: true
  /** For a part that does more than wrap `next`. */
  readonly join?: (link: Link, next: Step, parts: Parts, pipeline: string) => Step
}

/** While an attempt waited for the limiter or for a place, the server may have asked for a pause. */
const unlessPaused =
  (next: Step): Step =>
  (call) => {
    const refusal = outgoingOf(call)!.permit?.check()
    return refusal === undefined ? next(call) : Effect.fail(refusal)
  }

const mayQueue = ({ concurrency }: Parts): boolean =>
  !!concurrency && Reflect.get(coreOf(concurrency).options, "queueLimit") !== 0

/** The wait for a place in `concurrency` is no part of the total timeout, unless another attempt is under way. */
const joinConcurrency: Place["join"] = (link, next, parts) => {
  if (!mayQueue(parts)) return link(next)
  const send = unlessPaused(next)
  if (durationOf(parts.totalTimeout) === Infinity || parts.stallsAfter !== Infinity) return link(send)
  const resume = ({ clock, deadline }: Call): undefined => {
    deadline!.resume(now(clock))
  }
  const queue = link((call) => resume(call) ?? send(call))
  return (call) => {
    if (exchangeOf(call).inFlight > 0) return queue(call)
    const held = Effect.suspend(() => {
      call.deadline!.hold(now(call.clock))
      return queue(call)
    })
    return whenDone(held, () => resume(call))
  }
}

const joinHedging: Place["join"] = (link, next, { hedging }) => {
  const [hedged, inTurn] = [link(next), link(next, hedging ? hedging.inTurn : undefined)]
  return (call) => {
    const { repetition } = exchangeOf(call)
    return (repetition === "safe" ? hedged : repetition === "keyed" || repetition === "idempotent" ? inTurn : next)(
      call
    )
  }
}

/** The preset's timeout makes way for another attempt. Where none can follow, it would only cut the request short. */
const joinAttemptTimeout: Place["join"] = (link, next, parts) => {
  if (parts.isAttemptTimeoutGiven) return link(next)
  const retries = parts.retry && Reflect.get(coreOf(parts.retry).options, "maxRetries") !== 0
  if (!retries && !parts.hedging) return next
  const timed = link(next)
  return (call) => {
    const { repetition } = exchangeOf(call)
    return (repetition === "safe" || repetition === "keyed" ? timed : next)(call)
  }
}

/** Attempts that got their permits and then waited, for a place or for the breaker, must not all leave at once. */
const joinDeparture =
  (next: Step): Step =>
  (call) => {
    const { progress } = call
    return progress === exchangeOf(call).outerProgress ? next(call) : progress!.depart(() => next(call))
  }

const budgetEvents = ["BudgetSpent"] as const

const joinBudget: Place["join"] = (link, next, parts, pipeline) => {
  const spender = strategyOf(parts, "retry") ?? strategyOf(parts, "hedging")
  if (spender === undefined) return next
  const source = { pipeline, strategy: spender.name }
  return link((call) => {
    call.observer?.expect(source, call.operation, budgetEvents)
    return next(call)
  })
}

/** Innermost first. */
export const order: ReadonlyArray<Place> = [
  {
    name: "pipeline",
    key: "quota",
    isCharged: true,
    join: (link, next, parts) => noticingUnseenFailures(parts, link(next))
  },
  { name: "attemptTimeout", join: joinAttemptTimeout },
  { name: "rateLimiter", isHidden: true, join: (_, next) => joinDeparture(next) },
  { name: "circuitBreaker", key: "origin", isCharged: true },
  { name: "concurrency", join: joinConcurrency },
  {
    name: "rateLimiter",
    key: "quota",
    isCharged: true,
    join: (link, next, parts) => link(mayQueue(parts) ? next : unlessPaused(next))
  },
  { name: "pacing", key: "quota", isCharged: true },
  { name: "inProgress", isHidden: true },
  { name: "targets" },
  { name: "hedging", join: joinHedging },
  { name: "waitOut", key: "quota", isHidden: true },
  { name: "retry" },
  { name: "budget", key: "origin", join: joinBudget },
  { name: "totalTimeout" },
  { name: "callQueue", key: "quota" }
]

const given =
  (keyedBy: Place["key"], cost: number, next: Step): Step =>
  (call) => {
    const outgoing = outgoingOf(call)!
    const key = keyedBy === "quota" ? (outgoing.key ?? outgoing.origin) : keyedBy && outgoing.origin
    if (key === call.key && cost === call.cost) return next(call)
    const inner = derive(call)
    inner.key = key
    inner.cost = cost
    return next(inner)
  }

/** To telemetry a failed response is a failure, whether or not it may be repeated. */
const send: Step = (call) => {
  const { results } = call
  if (results === undefined) return runWork(call)
  return whenDone(runWork(call), (exit) => {
    if (exit._tag === "Failure") return
    const { reply, transient } = exchangeOf(call).recordOf(exit.value)
    if (transient || (reply?.status ?? 0) >= 500) results.fail(exit.value)
  })
}

export const linkParts = (client: InUse, parts: Parts): Step => {
  const pipeline = client.name
  const step = order.reduce(
    (next, { isCharged, join, key, name }) => {
      const part = strategyOf(parts, name)
      if (part === undefined) return next
      const link: Link = (inner, own = part) =>
        given(key, isCharged ? (parts.cost ?? 1) : 1, coreOf(own).link(inner, pipeline))
      return join?.(link, next, parts, pipeline) ?? link(next)
    },
    given(undefined, 1, send)
  )
  const source = { pipeline, strategy: pipeline }
  return (call) => measuredPipeline(client, source, call, step)
}
