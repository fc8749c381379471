/** Runs a real pipeline against a modelled dependency, on virtual time and a seed. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import type { BuildError, BuildNeeds, Part, Strategy } from "../kernel/call/types.ts"
import { invalid } from "../kernel/options.ts"
import type { PartTypes } from "../kernel/pipeline/fold.ts"
import { build } from "../kernel/pipeline/pipeline.ts"
import type { Result } from "./internal/figures.ts"
import { type Comparison, page } from "./internal/page.ts"
import { checkScenario, type Scenario } from "./internal/scenario.ts"
import { drive } from "./internal/traffic.ts"
import { VirtualTime } from "./internal/virtualTime.ts"

export { DependencyError } from "./internal/dependency.ts"
export type { Figures } from "./internal/figures.ts"
export type { Conditions, Latency, Step, TargetConditions } from "./internal/scenario.ts"
export type { Comparison, Result, Scenario }

/**
 * Runs a pipeline against a modelled dependency on virtual time, by default with one client and seed 0. The same
 * scenario gives the same result. Pass the Effect that builds the pipeline, so that it starts with fresh state.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 * import { Simulation } from "effect-resilience/testing"
 *
 * const outage = { duration: "10 seconds", rate: 100, workers: 10, latency: { median: 50 }, outage: "refuse" } as const
 * const { total } = await Effect.runPromise(Simulation.run(Retry.make(), outage))
 *
 * console.log(total.sent / total.offered) // 4
 * ```
 */
export const run = <P extends Part>(
  pipeline: P,
  scenario: Scenario
): Effect.Effect<Result, BuildError<P>, Exclude<BuildNeeds<P> | PartTypes<P>["needs"], Scope.Scope>> =>
  Effect.suspend(() => {
    const checked = checkScenario(scenario)
    const time = new VirtualTime()
    const simulation = Effect.flatMap(
      Effect.replicateEffect(build("Simulation", "the pipeline", pipeline), checked.clients ?? 1),
      (clients) =>
        new Set(clients).size < clients.length
          ? Effect.die(
              invalid(
                "Simulation",
                "clients",
                checked.clients,
                "1, unless the pipeline is an Effect that builds a new one each time"
              )
            )
          : drive(
              time,
              clients.map((client) => client as Strategy),
              checked
            )
    )
    // Of the erased channels, only the build's error can come out: the calls' errors become figures.
    return time.run(Random.withSeed(Effect.scoped(simulation), checked.seed ?? 0)) as Effect.Effect<Result>
  })

/**
 * One HTML page that needs nothing else, with a table and charts for each comparison. Its default title is
 * "Simulation".
 */
export const report = (
  comparisons: Comparison | ReadonlyArray<Comparison>,
  options: { readonly title?: string | undefined } = {}
): string => page(options.title ?? "Simulation", [comparisons].flat())
