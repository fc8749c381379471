/** Keeps the events of a test. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Opt from "../kernel/options.ts"
import * as Telemetry from "../telemetry/Telemetry.ts"

export interface Options {
  /** Beyond this many, the oldest events are dropped. Default 10,000. */
  readonly capacity?: number | undefined
}

export interface Recorder {
  /** Provide it to the program under test. */
  readonly layer: Layer.Layer<never>
  readonly events: Effect.Effect<ReadonlyArray<Telemetry.Event>>
  eventsOf<Tag extends Telemetry.Event["_tag"]>(tag: Tag): Effect.Effect<ReadonlyArray<Telemetry.EventOf<Tag>>>
  readonly clear: Effect.Effect<void>
}

const schema = Opt.struct({ capacity: Opt.count })

/**
 * Keeps the events of the calls that run under its `layer`: by default the last 10,000.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 * import { Recorder } from "effect-resilience/testing"
 *
 * const program = Effect.gen(function* () {
 *   const recorder = yield* Recorder.make()
 *   yield* Effect.fail("busy").pipe(Retry.make({ delay: 0 }), Effect.ignore, Effect.provide(recorder.layer))
 *   return (yield* recorder.eventsOf("AttemptCompleted")).length
 * })
 *
 * console.log(await Effect.runPromise(program)) // 4
 * ```
 */
export const make = (options: Options = {}): Effect.Effect<Recorder> =>
  Effect.sync(() => {
    const { capacity = 10_000 } = Opt.validate<Options>("Recorder", schema, options)
    let kept: Array<Telemetry.Event> = []
    const events = Effect.sync(() => kept.slice(-capacity))
    return {
      layer: Telemetry.listen((event) => {
        if (kept.push(event) >= 2 * capacity) kept = kept.slice(-capacity)
      }),
      events,
      eventsOf: <Tag extends Telemetry.Event["_tag"]>(tag: Tag) =>
        Effect.map(events, (all) => all.filter((event): event is Telemetry.EventOf<Tag> => event._tag === tag)),
      clear: Effect.sync(() => {
        kept = []
      })
    }
  })
