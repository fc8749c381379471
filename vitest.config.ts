import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"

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

/** These change what is global in their process. All others share one, and load Effect once. */
const untidy = [
  "test/kernel/*/{liveTimers,secrets,timers}.test.ts",
  "test/promise/*.test.ts",
  "test/http/*/{RateLimitHeaders,ResilientFetch,globalFetch,sdks}.test.ts"
]

const projects = [
  {
    extends: true as const,
    test: { name: "shared", include: ["test/**/*.test.ts"], exclude: [...untidy, "**/node_modules/**"], isolate: false }
  },
  { extends: true as const, test: { name: "isolated", include: untidy } }
]

/** The longest computations run beside the tests that mostly wait for Redis or a server. */
const first = /testing\/overload|pacing\/scenarios|redis\/(processes|outage|contract|trouble|fleet)|start\.test/

class LongestFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>) {
    const rank = ({ moduleId }: TestSpecification) => (first.test(moduleId) ? 0 : 1)
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b))
  }
}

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
    testTimeout: 180_000,
    sequence: { sequencer: LongestFirst },
    // Much of the time is waiting.
    maxWorkers: 4
  }
}))
