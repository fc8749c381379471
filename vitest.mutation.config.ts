import { defineConfig } from "vitest/config"
import base from "./vitest.config.ts"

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
    isolate: false,
    testTimeout: 5000
  }
})
