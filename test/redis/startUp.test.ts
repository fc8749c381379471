import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RateLimiter, Telemetry } from "effect-resilience"
import { script } from "../support/process.ts"
import { captureLogs, times } from "../support/tools.ts"
import { Server } from "./server.ts"
import { describeRedis, freshName, proxyTo, storeOn, until, useServer } from "./support.ts"

const imports = `
  import { Effect, Scope } from "effect"
  import { Redis } from "effect/persistence"
  import { Redis as IoRedis } from "ioredis"
  import { createClient } from "redis"`

const ours = `
  const { Bulkhead, RateLimiter } = await import("effect-resilience")
  const { RedisStore } = await import("effect-resilience/redis")`

const stores = {
  ioredis: `RedisStore.fromClient(new IoRedis(url), options)`,
  "node-redis": `RedisStore.fromClient(createClient({ url }), options)`,
  "Effect's service": `await Effect.runPromise(Effect.suspend(() => {
    const client = new IoRedis(url, { lazyConnect: true, maxRetriesPerRequest: 0, retryStrategy: () => 50 }).on("error", () => {})
    return serviceStore((...command) => client.call(...command))
  }))`
}

const serviceStore = `
  const serviceStore = (call) => {
    const send = (...command) =>
      Effect.tryPromise({ try: () => call(...command), catch: (cause) => new Redis.RedisError({ cause }) })
    return RedisStore.make(options).pipe(Effect.provideService(Redis.Redis, { send }), Scope.provide(Scope.makeUnsafe()))
  }`

describeRedis("An outage", () => {
  const [server, guarded, stopped] = [useServer(), useServer(), new Server()]

  it.each([
    { client: "ioredis", login: ":hunter2@", code: "WRONGPASS" },
    { client: "node-redis", login: ":hunter2@", code: "WRONGPASS" },
    { client: "Effect's service", login: ":hunter2@", code: "WRONGPASS" },
    { client: "ioredis", login: "", code: "NOAUTH" },
    { client: "node-redis", login: "", code: "NOAUTH" },
    { client: "ioredis", login: ":hunter2@", code: "ECONNREFUSED" },
    { client: "node-redis", login: ":hunter2@", code: "ECONNREFUSED" }
  ] as const)("is one line on stderr, with $code from $client and no secret", async ({ client, code, login }) => {
    guarded.cli("CONFIG", "SET", "requirepass", "right")
    if (code === "ECONNREFUSED") await stopped.start().then(() => stopped.stop())
    const { stderr, stdout } = await script(`${imports}${ours}
      const url = "redis://${login}127.0.0.1:${(code === "ECONNREFUSED" ? stopped : guarded).port}"
      const options = { timeout: 2000 }${serviceStore}
      const store = ${stores[client]}
      const limiter = Effect.runSync(RateLimiter.make({ name: "n", store, limit: 9, window: 1000 }))
      await Effect.runPromise(Effect.replicateEffect(Effect.delay(limiter.acquire(), 300), 3))
      process.exit()`)
    expect([stdout, stderr.replace(/^\[.*?\] | \(#\d+\)/g, "")]).toEqual([
      "",
      `ERROR: The Redis store is down: ${code}\n`
    ])
  })

  it.live.each([
    { layer: Telemetry.listen(() => {}), down: /^The Redis store is down: \w+$/, up: "The Redis store has recovered" },
    { layer: Telemetry.layer(), down: /^StoreDown$/, up: "StoreRecovered" }
  ])("goes to the program's logger once each time, and ends with $up", ({ down, layer, up }) => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const store = yield* storeOn(proxy, { timeout: 2000 })
      const limiter = yield* RateLimiter.make({ name: freshName(), store, limit: 1e9, window: 1000 })
      const set = (mode: "pass" | "refuse") =>
        Effect.andThen(
          Effect.sync(() => proxy.set(mode)),
          until(Effect.andThen(limiter.acquire(), store.available), mode === "pass")
        )
      yield* times(2, Effect.all([set("refuse"), times(5, limiter.acquire()), set("pass")]))
      const outage = [expect.stringMatching(down), up]
      expect(logs.lines.map(({ message }) => message)).toEqual([...outage, ...outage])
    }).pipe(Effect.provide(layer), Effect.provide(logs.layer))
  })
})

describeRedis("At the top level of a Cloudflare Worker", () => {
  const server = useServer()

  it.each([
    "RedisStore.fromClient({ sendCommand: (command) => call(...command) }, options)",
    "Effect.runSync(serviceStore(call))"
  ])("%s draws nothing, sets no timer and sends nothing, and then works", async (store) => {
    const name = freshName()
    const { stderr, stdout } = await script(`${imports}
        Object.defineProperty(globalThis, "navigator", { value: { userAgent: "Cloudflare-Workers" } })${ours}
        const [options, used] = [{ timeout: 10_000 }, []]${serviceStore}
        let client
        const call = (...command) => client === undefined ? used.push("I/O") : client.call(...command)
        const forbidden = [[globalThis, "setTimeout"], [globalThis, "setInterval"], [globalThis, "setImmediate"], [crypto, "getRandomValues"]]
        const originals = forbidden.map(([owner, name]) => owner[name])
        for (const [owner, name] of forbidden) owner[name] = () => used.push(name)
        const shared = { name: "${name}", store: ${store} }
        const limiter = Effect.runSync(RateLimiter.make({ ...shared, limit: 9, window: "1 hour" }))
        const bulkhead = Effect.runSync(Bulkhead.make(shared))
        await new Promise((resolve) => originals[0](resolve, 20))
        forbidden.forEach(([owner, name], index) => (owner[name] = originals[index]))

        client = new IoRedis({ host: "127.0.0.1", port: ${server.port} })
        await Effect.runPromise(bulkhead(limiter.acquire(4)))
        while (!(await client.exists("effect-resilience:v1:processes:{limiter:${name}}"))) await Effect.runPromise(Effect.sleep(20))
        console.log(JSON.stringify(used))
        process.exit()`)
    expect([stdout, stderr]).toEqual(["[]\n", ""])
    expect(server.cli("HVALS", `effect-resilience:v1:limiter:{${name}}`)).toMatch(/ 4 0$/)
  })
})
