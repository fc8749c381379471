/** A response is a value, so a pipeline of the user's takes a 503 for a success unless it is told otherwise. */
import { derive, type Step, whenDone } from "../../kernel/call.ts"
import { type Core, coreOf } from "../../kernel/core.ts"
import { Judged } from "../../kernel/judged.ts"
import { nameOf } from "../../kernel/lightErrors.ts"
import type { Any } from "../../kernel/types.ts"
import { warnOnce } from "../../kernel/warnOnce.ts"
import { isFault } from "./replies.ts"

const judges = ["retry", "circuitBreaker", "hedging", "adaptiveHedging", "throttle"]

/** A breaker must not count a 429, which is about the caller's quota and not the server's health. */
const adviceFor = (kind: string): string =>
  `Give it \`handleResult: ${kind === "circuitBreaker" ? "(response) => response.status >= 500" : "ResilientHttp.isTransient"}\`.`

const opaqueAdvice =
  "Give its strategies a `handleResult`. In a configuration file, set up the client in the `http` section."

const andItsParts = (core: Core): ReadonlyArray<Core> => [core, ...(core.parts ?? []).map(coreOf).flatMap(andItsParts)]

const anInstanceOf = (keyed: Core): ReadonlyArray<Core> => {
  const [first] = keyed.instances!()
  return first === undefined ? [] : [first[1]]
}

const blindAmong = (cores: ReadonlyArray<Core>, { name: pipeline }: Any): ReadonlyArray<string> =>
  cores
    .filter(({ kind, options }) => judges.includes(kind) && Reflect.get(options, "handleResult") === undefined)
    .map(
      ({ kind, name }) =>
        `${nameOf({ pipeline, strategy: name })} takes a failed response, such as a 503, for a success. ${adviceFor(kind)}`
    )

export const blindnessOf = (pipeline: Any | false | undefined): ReadonlyArray<string> =>
  pipeline ? blindAmong(andItsParts(coreOf(pipeline)), pipeline) : []

/** A `Keyed`, and the `protect` of a service or a registry, do not show their parts. There the first failed response tells. */
export const noticingBlindness = (pipeline: Any, step: Step): Step => {
  const cores = andItsParts(coreOf(pipeline))
  const keyed = cores.filter(({ kind }) => kind === "keyed")
  const isOpaque = cores.some(({ kind, parts }) => kind === "pipeline" && parts === undefined)
  if (!isOpaque && keyed.length === 0) return step
  return (outer) => {
    const judged = outer.judged ?? new Judged()
    return whenDone(step(Object.assign(derive(outer), { judged })), (exit) => {
      if (exit._tag === "Failure" || !isFault(exit.value)) return
      const instances = keyed.flatMap(anInstanceOf)
      for (const warning of blindAmong(instances.flatMap(andItsParts), pipeline)) warnOnce(warning)
      if (isOpaque && !judged.asked)
        warnOnce(`No part of the pipeline "${pipeline.name}" sees a failed response, such as a 503. ${opaqueAdvice}`)
    })
  }
}
