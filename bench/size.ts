/** What the library adds to a minified bundle that already has Effect: `npm run bench:size`. */
import { gzipSync } from "node:zlib"
import { bundle } from "../scripts/bundle.ts"
import { printTable } from "./harness.ts"

const effect = `import * as Effect from "effect/Effect"
  console.log(Effect.runPromise(Effect.gen(function* () { yield* Effect.sleep(1) }).pipe(Effect.catch(Effect.log))))`
const withSchema = `${effect}
  import * as Schema from "effect/Schema"
  class Failed extends Schema.TaggedError()("Failed", { id: Schema.String }) {}
  console.log(Failed, Schema.decodeUnknownSync(Schema.Struct({ id: Schema.Number }))({}))`

const size = async (program: string) => {
  const { code } = await bundle(program)
  return [Buffer.byteLength(code) / 1000, gzipSync(code).length / 1000] as const
}

const additions = {
  "Timeout, breaker and retry": `import { CircuitBreaker, Pipeline, Retry, Timeout } from "effect-resilience"
    console.log(Pipeline.make("p", [Timeout.make(1), CircuitBreaker.make(), Retry.make()]))`,
  "The whole main entry point": 'import * as all from "effect-resilience"; console.log(all)',
  ResilientFetch: 'import { ResilientFetch } from "effect-resilience/http"; console.log(ResilientFetch.make())'
}

const rows = [["kB added, minified (gzipped)", "To Effect", "To Effect with Schema"]]
for (const [name, addition] of Object.entries(additions)) {
  const cells: Array<string> = []
  for (const base of [effect, withSchema]) {
    const [before, after] = [await size(base), await size(`${base}\n${addition}`)]
    cells.push(`${(after[0] - before[0]).toFixed(0)} (${(after[1] - before[1]).toFixed(0)})`)
  }
  rows.push([name, ...cells])
}
printTable(rows)
