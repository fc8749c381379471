/** The order of a client's parts, and the small steps between them. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import { type Call, derive, runWork, type Step, whenDone } from "../../../kernel/call/call.ts"
import { enforcingLike } from "../../../kernel/call/enforcement.ts"
import type { InUse } from "../../../kernel/call/observer.ts"
import { rejection } from "../../../kernel/call/report.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { type Source, TimeoutRejected } from "../../../kernel/errors/errors.ts"
import { measuredPipeline } from "../../../kernel/outcome/measured.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import { notesOn } from "../attempt/notes.ts"
import { isFailedResponse, isServerFault, responseIn } from "../attempt/replies.ts"
import { redirectedTo } from "../attempt/targets.ts"
import { recalled } from "../pacing/outgoing.ts"
import { noticingBlindness } from "./blindness.ts"
import { durationOf, type Parts, valueFor } from "./parts.ts"
import { drawn, movedTo } from "./routes.ts"
import { Sending, sendingOf, withWork } from "./sending.ts"

type KeyOf = (sending: Sending) => string | undefined

const byOrigin: KeyOf = ({ target }) => target.origin
const byKey: KeyOf = (sending) => sending.key ?? byOrigin(sending)
const unkeyed: KeyOf = () => undefined

const keyed = (keyOf: KeyOf, cost: number, next: Step): Step =>
  enforcingLike(next, (call) => {
    const key = keyOf(sendingOf(call))
    if (key === call.key && cost === call.cost) return next(call)
    const inner = derive(call)
    inner.key = key
    inner.cost = cost
    return next(inner)
  })

/** To telemetry a failed response is a failure, whether or not it may be repeated. */
const notingFailure: Step = (call) => {
  const { judged } = call
  if (judged === undefined) return runWork(call)
  return whenDone(runWork(call), (exit) => {
    if (exit._tag === "Success" && isFailedResponse(exit.value)) judged.fail(exit.value)
  })
}

const budgetEvents = ["BudgetSpent"] as const

const expectingSpent = (source: Source, next: Step): Step =>
  enforcingLike(next, (call) => {
    call.observer?.expect(source, call.operation, budgetEvents)
    return next(call)
  })

const notingDeadline = (next: Step): Step =>
  enforcingLike(next, (call) => {
    sendingOf(call).exchange.deadline = call.deadline
    return next(call)
  })

/** The total timeout ends an attempt by interrupting it. If the server had most of that time, the breaker is to know. */
const blamingHangs = (source: Source, millis: number, next: Step): Step =>
  enforcingLike(next, (call) => {
    const start = now(call.clock)
    return Effect.onExitPrimitive(next(call), (exit) => {
      const { deadline } = sendingOf(call).exchange
      if (!Exit.hasInterrupts(exit) || !deadline?.over) return undefined
      const time = now(call.clock)
      if (deadline.at - time > 1 || time - start < millis / 2) return undefined
      return Effect.fail(rejection(TimeoutRejected, { source, timeout: Duration.millis(millis) }))
    })
  })

/**
 * Tells the breaker of the faults that say nothing of its origin's health: a 503 that limits the rate, which pacing has not
 * seen yet, and the fault of a host that the origin redirected to.
 */
const notingExcuses = (next: Step): Step =>
  enforcingLike(next, (call) =>
    whenDone(next(call), (exit) => {
      const response = exit._tag === "Success" ? responseIn(exit.value) : undefined
      if (response === undefined || !isServerFault(response)) return
      const { target, ticket } = sendingOf(call)
      const notes = notesOn(response)
      if (response.status === 503 && ticket !== undefined) notes.shed = ticket.explains503()
      // By host, since a redirect to HTTPS leads to the same server.
      notes.foreign = (redirectedTo(response, target.origin) ?? target.url).host !== target.url.host
    })
  )

/** While an attempt waited for the limiter or for a place, the server may have asked for a pause. */
const confirming = (next: Step): Step =>
  enforcingLike(next, (call) => (sendingOf(call).ticket?.confirm() === false ? Effect.fail(recalled) : next(call)))

/** The wait for a place in `concurrency` is no part of the total timeout, unless another attempt is under way. */
const offTheClock = (link: (next: Step) => Step, next: Step): Step => {
  const resume = (call: Call): undefined => {
    sendingOf(call).exchange.deadline?.resume(now(call.clock))
  }
  const queue = link((call) => {
    resume(call)
    return next(call)
  })
  return (call) => {
    const { deadline, inFlight } = sendingOf(call).exchange
    if (deadline === undefined || inFlight > 0) return queue(call)
    const held = Effect.suspend(() => {
      deadline.hold(now(call.clock))
      return queue(call)
    })
    return whenDone(held, () => resume(call))
  }
}

/** With more hedges than alternatives, the round starts again at the request's own origin. */
const routed =
  (parts: Parts, next: Step): Step =>
  (call) =>
    Effect.withFiber((fiber) => {
      const primary = sendingOf(call)
      const listed = parts.hedging && parts.hedging.alternatives.get(primary.target.origin)
      if (!listed || call.attempt === 0) return next(call)
      const origins = (primary.alternatives ??= drawn(listed, () => fiber.getRef(Random.Random).nextDoubleUnsafe()))
      const origin = origins[(call.attempt % (origins.length + 1)) - 1]
      if (origin === undefined) return next(call)
      const target = movedTo(origin, primary.target)
      return next(withWork(call, new Sending(primary.exchange, target, valueFor(parts.key, target))))
    })

/** Innermost first. */
export const linkParts = (client: InUse, parts: Parts): Step => {
  const pipeline = client.name
  const { concurrency, cost = 1, hedging, totalTimeout } = parts
  const wrap = (next: Step, part: Any | false | undefined, keyOf: KeyOf = unkeyed, permits: number = 1): Step =>
    part ? keyed(keyOf, permits, coreOf(part).link(next, pipeline)) : next
  const total = durationOf(totalTimeout)

  let step = keyed(unkeyed, 1, notingFailure)
  step = wrap(step, parts.pipeline, byKey, cost)
  if (parts.pipeline && !parts.retry && !parts.circuitBreaker && !hedging)
    step = noticingBlindness(parts.pipeline, step)
  step = wrap(step, parts.attemptTimeout)
  // One request's own short timeout says nothing of the origin.
  if (parts.circuitBreaker && total !== Infinity && !parts.hasOwnDeadline) {
    step = blamingHangs({ pipeline, strategy: "totalTimeout" }, total, step)
  }
  if (parts.pacing || parts.circuitBreaker) step = notingExcuses(step)
  step = wrap(step, parts.circuitBreaker, byOrigin, cost)
  const mayQueue = concurrency && Reflect.get(coreOf(concurrency).options, "queueLimit") !== 0
  if (mayQueue || parts.rateLimiter) step = confirming(step)
  step = mayQueue ? offTheClock((next) => wrap(next, concurrency), step) : wrap(step, concurrency)
  step = wrap(step, parts.rateLimiter, byKey, cost)
  step = wrap(step, parts.pacing, byKey, cost)
  if (hedging) {
    const [once, hedged] = [step, wrap(routed(parts, step), hedging.strategy)]
    step = (call) => (sendingOf(call).exchange.repeatable ? hedged : once)(call)
  }
  step = wrap(step, parts.patience, byKey)
  step = wrap(step, parts.retry)
  const spender = parts.retry || (hedging && hedging.strategy)
  if (spender && parts.budget)
    step = wrap(expectingSpent({ pipeline, strategy: spender.name }, step), parts.budget, byOrigin)
  if (total !== Infinity) step = wrap(notingDeadline(step), totalTimeout)
  step = wrap(step, parts.backlog, byKey)
  const source = { pipeline, strategy: pipeline }
  return (call) => measuredPipeline(client, source, call, step)
}
