/** A span for each pipeline call and each attempt. Events land on whichever span is current. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Tracer from "effect/Tracer"
import type { Observer } from "../../kernel/call/observer.ts"
import { type Ending, endingOf, type Facts, factsOf, originOf, whereabouts } from "./facts.ts"

const prefixed = (facts: Facts): Facts =>
  Object.fromEntries(Object.entries(facts).map(([name, value]) => [`resilience.${name}`, value]))

/** An exporter prints the exit that ends a span. The real one holds results, and errors that quote requests. */
const discreetExit = ({ error, outcome, status }: Ending): Exit.Exit<void, unknown> =>
  outcome === "success"
    ? Exit.void
    : outcome === "interrupted"
      ? Exit.interrupt()
      : Exit.fail(error ?? `HTTP ${status}`)

/** As in OpenTelemetry's own SDKs. A span around endless retries would otherwise grow for ever. */
const maxEvents = 128

export const spansObserver = (
  withOrigin: boolean,
  eventCounts: WeakMap<Tracer.Span, number> = new WeakMap()
): Partial<Observer> => ({
  trace: (unit, source, call, effect) => {
    const { attempt, clock, operation } = call
    const facts = {
      ...whereabouts(source, operation),
      ...(unit === "attempt" ? { attempt } : {}),
      ...(withOrigin && originOf(call))
    }
    const name = unit === "pipeline" ? `pipeline ${source.strategy}` : `attempt ${source.strategy}`
    return Effect.acquireUseRelease(
      Effect.makeSpan(name, { attributes: prefixed(facts) }),
      (span) => Effect.provideService(effect, Tracer.ParentSpan, span),
      (span, exit) =>
        Effect.sync(() => {
          const ending = endingOf(exit, call)
          for (const [key, value] of Object.entries(prefixed({ ...ending }))) span.attribute(key, value)
          span.end(clock.currentTimeNanosUnsafe(), discreetExit(ending))
        })
    )
  },
  event: (event, call) => {
    const fiber = Fiber.getCurrent()
    const span = fiber?.cache.span
    if (span?._tag !== "Span" || span.status._tag === "Ended") return
    const count = (eventCounts.get(span) ?? 0) + 1
    eventCounts.set(span, count)
    if (count > maxEvents) return span.attribute("resilience.droppedEvents", count - maxEvents)
    span.event(
      event._tag,
      fiber!.getRef(Clock.Clock).currentTimeNanosUnsafe(),
      prefixed({ ...factsOf(event), ...(withOrigin && originOf(call)) })
    )
  }
})
