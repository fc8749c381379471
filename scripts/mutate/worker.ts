/** Loads the tests with the instrumented source, and tries the mutants that it is sent. */
import { pathToFileURL } from "node:url"
import type { tests as Tests } from "./vitest.ts"

export interface Loaded {
  readonly names: ReadonlyArray<string>
  /** Mutants in code that runs while a module loads. */
  readonly statics: ReadonlyArray<string>
}

/** A test's run with no mutant. */
export interface Baseline {
  readonly millis: number
  readonly failure: string | undefined
  /** How often it reaches each mutant. */
  readonly covers: Record<string, number>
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

const baseline = async (index: number): Promise<Baseline> => {
  stryker.currentTestId = String(index)
  const from = performance.now()
  const status = await run(index, 60_000)
  return {
    failure: status === "survived" ? undefined : String(lastError),
    millis: performance.now() - from,
    covers: stryker.mutantCoverage?.perTest[index] ?? {}
  }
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

process.on("message", (trial: Trial | number) => {
  void (typeof trial === "number" ? baseline(trial) : attempt(trial)).then((result) => process.send!(result))
})
process.send!({
  names: tests.map(({ name }) => name),
  statics: Object.keys(stryker.mutantCoverage?.static ?? {})
} satisfies Loaded)
