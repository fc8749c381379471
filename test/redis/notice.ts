import { spawnSync } from "node:child_process"

export const hasRedis = spawnSync("redis-server", ["--version"]).status === 0

/** Vitest's global set-up: says so, after the results, if the Redis tests could not run. */
export const teardown = () => {
  if (hasRedis) return
  console.warn("The tests in test/redis need redis-server on the PATH, and were skipped.")
  console.warn("Get it with `apt-get install redis-server` or `brew install redis`.")
}
