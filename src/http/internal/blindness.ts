/** A response is a value, so a pipeline of the user's takes a 503 for a success unless it is told otherwise. */
import { derive, type Step, whenDone } from "../../kernel/call.ts"
import { allParts, coreOf } from "../../kernel/core.ts"
import { Judged } from "../../kernel/judged.ts"
import type { Any } from "../../kernel/types.ts"
import { warnOnce } from "../../kernel/warnOnce.ts"
import { isFault } from "./replies.ts"

const judges = ["retry", "circuitBreaker", "hedging", "adaptiveHedging", "throttle"]

const advice =
  "Give it `handleResult: ResilientHttp.isTransient`, or set up the client in the `http` section of a file."

const partsOf = (pipeline: Any): ReadonlyArray<Any> => [pipeline, ...allParts(pipeline)]

export const blindnessOf = (pipeline: Any | false | undefined): ReadonlyArray<string> =>
  (pipeline ? partsOf(pipeline) : [])
    .filter((part) => judges.includes(part.kind) && Reflect.get(coreOf(part).options, "handleResult") === undefined)
    .map(({ name }) => `"${name}" takes a failed response, such as a 503, for a success. ${advice}`)

/** The `protect` of a service or a registry does not show its parts. There the first failed response tells. */
export const noticingBlindness = (pipeline: Any, step: Step): Step => {
  const isOpaque = partsOf(pipeline).some((part) => part.kind === "pipeline" && coreOf(part).parts === undefined)
  if (!isOpaque) return step
  return (outer) => {
    const judged = outer.judged ?? new Judged()
    return whenDone(step(Object.assign(derive(outer), { judged })), (exit) => {
      if (judged.asked || exit._tag === "Failure" || !isFault(exit.value)) return
      warnOnce(`No part of the pipeline "${pipeline.name}" sees a failed response, such as a 503. ${advice}`)
    })
  }
}
