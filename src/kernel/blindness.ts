/** A response is a value, so a strategy takes a 503 for a success unless it is told otherwise. */
import { type Core, coreOf } from "./core.ts"
import { nameOf } from "./lightErrors.ts"
import type { Any } from "./types.ts"

const judges = ["retry", "circuitBreaker", "hedging", "adaptiveHedging", "throttle"]

/** A breaker must not count a 429, which is about the caller's quota and not the server's health. */
const adviceFor = (kind: string): string =>
  `Give it \`handleResult: ${kind === "circuitBreaker" ? "(response) => response.status >= 500" : "ResilientHttp.isTransient"}\`.`

/** With its parts, and for a `Keyed` one of the instances that it has so far. */
export const andItsParts = (core: Core): ReadonlyArray<Core> => {
  const [instance] = core.instances?.() ?? []
  const inner = instance === undefined ? (core.parts ?? []).map(coreOf) : [instance[1]]
  return [core, ...inner.flatMap(andItsParts)]
}

/** A warning for each part that would act on a failure, and cannot see a failed response. */
export const blindnessOf = (strategy: Any): ReadonlyArray<string> =>
  andItsParts(coreOf(strategy))
    .filter(({ kind, options }) => judges.includes(kind) && Reflect.get(options, "handleResult") === undefined)
    .map(({ kind, name }) => {
      const part = nameOf(strategy.name === name ? { strategy: name } : { pipeline: strategy.name, strategy: name })
      return `${part} takes a failed response, such as a 503, for a success. ${adviceFor(kind)}`
    })
