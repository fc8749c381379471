import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { contract } from "./contract.ts"
import { describeRedis, freshName, storeOn, useServer } from "./support.ts"

describe("In memory,", () => contract(Effect.sync(() => ({ name: freshName() }))))

describeRedis.each([
  { where: "Redis", cluster: false },
  { where: "a cluster-mode Redis", cluster: true }
])("On $where,", ({ cluster }) => {
  const server = useServer(cluster)
  // A store that gave up on Redis would pass these tests in memory.
  const checked = Effect.acquireRelease(storeOn(server), (store) =>
    Effect.map(store.available, (available) => expect(available).toBe(true))
  )
  contract(Effect.map(checked, (store) => ({ name: `{${freshName()}}:é`, store })))
})
