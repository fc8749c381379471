/** A `Keyed`, and the `protect` of a service or a registry, do not show their parts. There the first failed response tells. */
import { derive, type Step, whenDone } from "../../../kernel/call/call.ts"
import { Judged } from "../../../kernel/call/results.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { andItsParts, blindnessOf } from "../../../kernel/pipeline/warnings.ts"
import { warnOnce } from "../../../kernel/runtime/log.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import { isFault } from "../attempt/replies.ts"

const opaqueAdvice =
  "Give its strategies a `handleResult`. In a configuration file, set up the client in the `http` section."

export const noticingBlindness = (pipeline: Any, step: Step): Step => {
  const cores = andItsParts(coreOf(pipeline))
  const isOpaque = cores.some(({ kind, parts }) => kind === "pipeline" && parts === undefined)
  if (!isOpaque && !cores.some(({ kind }) => kind === "keyed")) return step
  const known = blindnessOf(pipeline)
  return (outer) => {
    const judged = outer.judged ?? new Judged()
    return whenDone(step(Object.assign(derive(outer), { judged })), (exit) => {
      if (exit._tag === "Failure" || !isFault(exit.value)) return
      for (const warning of blindnessOf(pipeline)) if (!known.includes(warning)) warnOnce(warning)
      if (isOpaque && !judged.asked)
        warnOnce(`No part of the pipeline "${pipeline.name}" sees a failed response, such as a 503. ${opaqueAdvice}`)
    })
  }
}
