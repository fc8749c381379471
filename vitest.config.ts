import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

// Vitest prints failures with `Map.groupBy`, which Node 20 lacks.
if (!("groupBy" in Map)) {
  const groupBy = <T>(items: Iterable<T>, keyOf: (item: T) => unknown) => {
    const groups = new Map<unknown, Array<T>>()
    for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item])
    return groups
  }
  Object.assign(Map, { groupBy })
}

const src = fileURLToPath(new URL("src", import.meta.url))

/** These leave nothing behind in their process, so they share one and load Effect once. */
const tidy = ["test/{admin,config,core,package,strategies,telemetry,testing,http/quota}/*.test.ts"]

const projects = [
  { extends: true as const, test: { name: "shared", include: tidy, isolate: false } },
  {
    extends: true as const,
    test: { name: "isolated", include: ["test/**/*.test.ts"], exclude: [...tidy, "**/node_modules/**"] }
  }
]

export default defineConfig(({ mode }) => ({
  resolve: {
    alias: [
      { find: /^effect-resilience$/, replacement: `${src}/index.ts` },
      { find: /^effect-resilience\/([a-z]+)$/, replacement: `${src}/$1/index.ts` }
    ]
  },
  test: {
    // The system tests need a browser, Prometheus or a Redis Cluster.
    ...(mode === "system" ? { include: ["test/**/*.system.ts"] } : { projects }),
    globalSetup: "test/redis/notice.ts",
    testTimeout: 60_000,
    // Most of the time is waiting.
    maxWorkers: 3
  }
}))
