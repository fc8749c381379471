/** A `Keyed`, and the `protect` of a service or a registry, do not show their parts. There the first failed response tells. */
import { derive, type Step, whenDone } from "../../../kernel/call/call.ts"
import { ResultNotes } from "../../../kernel/call/results.ts"
import { missingHandleResult } from "../../../kernel/pipeline/warnings.ts"
import { warnOnce } from "../../../kernel/runtime/log.ts"
import { andItsParts, coreOf } from "../../../kernel/strategy/core.ts"
import { exchangeOf } from "../attempt/outgoing.ts"
import type { Parts } from "./parts.ts"

const opaqueAdvice =
  "Give its strategies a `handleResult`. In a configuration file, set up the client in the `http` section."

export const noticingUnseenFailures = ({ circuitBreaker, hedging, pipeline, retry }: Parts, step: Step): Step => {
  if (!pipeline || retry || circuitBreaker || hedging) return step
  const cores = andItsParts(coreOf(pipeline))
  const isOpaque = cores.some(({ kind, parts }) => kind === "pipeline" && parts === undefined)
  if (!isOpaque && !cores.some(({ kind }) => kind === "keyed")) return step
  const known = missingHandleResult(pipeline)
  return (outer) => {
    const results = outer.results ?? new ResultNotes()
    return whenDone(step(Object.assign(derive(outer), { results })), (exit) => {
      if (exit._tag === "Failure" || exchangeOf(outer).recordOf(exit.value).health !== "failure") return
      for (const warning of missingHandleResult(pipeline)) if (!known.includes(warning)) warnOnce(warning)
      if (isOpaque && !results.asked)
        warnOnce(`No part of the pipeline "${pipeline.name}" sees a failed response, such as a 503. ${opaqueAdvice}`)
    })
  }
}
