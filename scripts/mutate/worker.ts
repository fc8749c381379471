/** Loads the tests with the instrumented source, and tries the mutants that it is sent. */
import { pathToFileURL } from "node:url"
import type { tests as Tests } from "./vitest.ts"

export interface Baseline {
  readonly tests: ReadonlyArray<{
    readonly name: string
    readonly millis: number
    readonly failure: string | undefined
    /** How often it reaches each mutant. */
    readonly covers: Record<string, number>
  }>
  /** Mutants in code that runs while a module loads. */
  readonly statics: Array<string>
}

export interface Trial {
  readonly mutant: string
  readonly tests: ReadonlyArray<readonly [index: number, limitMillis: number, limitHits: number]>
}

export interface Verdict {
  readonly status: "killed" | "timeout" | "survived" | "unsure"
  readonly test?: number
}

// The instrumented code reads and writes this object.
const stryker: {
  activeMutant?: string | undefined
  currentTestId?: string
  /** A mutant throws once it has been reached too often, which ends most endless loops at once. */
  hitCount?: number
  hitLimit?: number
  mutantCoverage?: { static: object; perTest: Record<string, Record<string, number>> }
} = {
  activeMutant: process.argv[3]
}
Object.assign(globalThis, { __stryker__: stryker })

let strayError = false
let lastError: unknown
process.on("uncaughtException", (error) => ([strayError, lastError] = [true, error]))

const { tests }: { tests: typeof Tests } = await import(pathToFileURL(process.argv[2]!).href)

const run = async (index: number, limitMillis: number): Promise<Verdict["status"]> => {
  let timer: NodeJS.Timeout | undefined
  strayError = false
  const late = new Promise<"timeout">((resolve) => (timer = setTimeout(resolve, limitMillis, "timeout")))
  const status = await Promise.race([
    late,
    tests[index]!.run().then(
      () => "survived" as const,
      (error) => ((lastError = error), "killed" as const)
    )
  ])
  clearTimeout(timer)
  return strayError ? "killed" : status
}

const baseline = async (): Promise<Baseline> => {
  const statics = Object.keys(stryker.mutantCoverage?.static ?? {})
  const results: Array<Baseline["tests"][number]> = []
  for (const [index, { name }] of tests.entries()) {
    stryker.currentTestId = String(index)
    const from = performance.now()
    const status = await run(index, 60_000)
    results.push({
      name,
      failure: status === "survived" ? undefined : status === "timeout" ? status : String(lastError),
      millis: performance.now() - from,
      covers: stryker.mutantCoverage?.perTest[index] ?? {}
    })
  }
  return { tests: results, statics }
}

const attempt = async ({ mutant, tests }: Trial): Promise<Verdict> => {
  stryker.activeMutant = mutant
  for (const [test, limitMillis, hitLimit] of tests) {
    Object.assign(stryker, { hitCount: 0, hitLimit })
    const status = await run(test, limitMillis)
    if (status === "survived") continue
    stryker.activeMutant = process.argv[3]
    // A test that also fails without the mutant was broken by what an earlier one left behind.
    const innocent =
      status === "killed" && process.argv[3] === undefined && (await run(test, limitMillis)) !== "survived"
    return innocent ? { status: "unsure" } : { status, test }
  }
  return { status: "survived" }
}

process.on("message", (trial: Trial | "baseline") => {
  void (trial === "baseline" ? baseline() : attempt(trial)).then((result) => process.send!(result))
})
process.send!("ready")
