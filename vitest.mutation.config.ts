import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"
import base from "./vitest.config.ts"

/** A run ends with its first failure, so the slow files go last. */
class QuickFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>) {
    const slow = ["telemetry/", "config/", "Timeout", "Hedging", "models", "adaptiveBulkhead", "interruption"]
    const rank = ({ moduleId }: TestSpecification) => slow.findIndex((part) => moduleId.includes(part))
    return files.toSorted((a, b) => rank(a) - rank(b))
  }
}

/** The tests that run the core and the strategies from source in this process, less those that are about scale. */
export default defineConfig({
  ...base,
  test: {
    include: [
      "test/{core,strategies,telemetry}/*.test.ts",
      "test/promise/sharing.test.ts",
      "test/config/{parse,registry,reload,schema}.test.ts"
    ],
    exclude: ["**/{types,process,scale}.test.ts"],
    testNamePattern: /^(?!.*(1,000 reloads|10,000 good calls))/,
    sequence: { sequencer: QuickFirst },
    isolate: false,
    testTimeout: 5000
  }
})
