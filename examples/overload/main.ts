/** Writes a report that compares pipelines under overload: `npm run simulate [file]`. */
import { mkdirSync, writeFileSync } from "node:fs"
import { dirname } from "node:path"
import { Effect } from "effect"
import { Simulation } from "effect-resilience/testing"
import { type Case, casesFor } from "./scenarios.ts"

const file = process.argv[2] ?? "reports/overload.html"

const compare = Effect.fn(function* ({ description, naive, ours, scenario, title }: Case) {
  const results: Record<string, Simulation.Result> = {}
  for (const [name, pipeline] of [naive, ours]) results[name] = yield* Simulation.run(pipeline, scenario)
  return { title, description, results }
})

const { cases } = casesFor(10, { median: 50, spread: 0.25 })
const comparisons = await Effect.runPromise(Effect.forEach(Object.values(cases), compare))

mkdirSync(dirname(file), { recursive: true })
writeFileSync(file, Simulation.report(comparisons, { title: "Overload: 10 workers, 50 ms a call" }))
console.log(`Wrote ${file}`)
