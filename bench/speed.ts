/** The cost of a call, beside the peers: `npm run bench [-- part of a case's name]`. */
import * as cockatiel from "cockatiel"
import { Effect, Layer, ManagedRuntime, Schedule, Semaphore } from "effect"
import { Admin } from "effect-resilience/admin"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { HttpClient, HttpClientResponse } from "effect/http"
import { CircuitBreaker as EffectBreaker, RateLimiter as EffectLimiter } from "effect/persistence"
import { Bulkhead, CircuitBreaker, Pipeline, RateLimiter, Retry, Telemetry, Timeout } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import ky from "ky"
import Opossum from "opossum"
import { RateLimiterMemory } from "rate-limiter-flexible"
import { compare, type Contender, cpuTime, effects, loops, machine, printTable, promises } from "./harness.ts"

const plenty = 1e15
const ignore = () => {}

const theirs = ManagedRuntime.make(
  Layer.merge(
    Layer.provide(
      EffectBreaker.layer({ tripPolicy: EffectBreaker.rate({ threshold: 0.1 }), openDuration: "1 hour" }),
      EffectBreaker.layerStoreMemory()
    ),
    Layer.provide(EffectLimiter.layer, EffectLimiter.layerStoreMemory)
  )
)
const effectBreaker = await theirs.runPromise(Effect.service(EffectBreaker.CircuitBreaker))
const effectLimiter = await theirs.runPromise(Effect.service(EffectLimiter.RateLimiter))
const effectParts = {
  retry: Effect.retry(Schedule.max([Schedule.jittered(Schedule.exponential(200)), Schedule.recurs(3)])),
  timeout: Effect.timeout(10_000),
  breaker: effectBreaker.execute({ key: "closed" }),
  bulkhead: Semaphore.makeUnsafe(1000).withPermits(1)
}

const cockatielParts = {
  retry: cockatiel.retry(cockatiel.handleAll, { maxAttempts: 3, backoff: new cockatiel.ExponentialBackoff() }),
  timeout: () => cockatiel.timeout(10_000, cockatiel.TimeoutStrategy.Aggressive),
  breaker: () =>
    cockatiel.circuitBreaker(cockatiel.handleAll, {
      halfOpenAfter: 3_600_000,
      breaker: new cockatiel.SamplingBreaker({ threshold: 0.1, duration: 30_000 })
    }),
  bulkhead: cockatiel.bulkhead(1000)
}

const five = Pipeline.make("five", [
  Timeout.make(10_000),
  CircuitBreaker.make(),
  Retry.make(),
  Timeout.make(30_000),
  Bulkhead.make()
])
const admin = Admin.make({ authorize: () => false })
const withMetrics = ManagedRuntime.make(Telemetry.layer({ logs: false, spans: false }))

const casesFor = async (work: () => Promise<unknown>): Promise<Record<string, Record<string, Contender>>> => {
  const effect = Effect.promise(work)
  const around = (wrap: (self: typeof effect) => Effect.Effect<unknown, unknown>) => effects(() => wrap(effect))
  const viaCockatiel = (each: cockatiel.IPolicy) => promises(() => each.execute(work))
  const ours = Effect.runSync(five)
  const effectFive = (self: typeof effect) =>
    self.pipe(effectParts.timeout, effectParts.breaker, effectParts.retry, effectParts.timeout, effectParts.bulkhead)
  const guard = Guard.make(five)
  const cockatielFive = cockatiel.wrap(
    cockatielParts.bulkhead,
    cockatielParts.timeout(),
    cockatielParts.retry,
    cockatielParts.breaker(),
    cockatielParts.timeout()
  )
  const opossum = new Opossum(work, { timeout: false, rollingPercentilesEnabled: false })
  const flexible = new RateLimiterMemory({ points: plenty, duration: 1 })

  const url = "http://127.0.0.1/items/1"
  const headers = { "content-type": "application/json", date: new Date().toUTCString() }
  const fetch = () => work().then(() => new Response(null, { headers }))
  const resilientFetch = ResilientFetch.make({ fetch })
  const client = HttpClient.make((request) =>
    Effect.map(Effect.promise(fetch), (response) => HttpClientResponse.fromWeb(request, response))
  )
  const resilientHttp = Effect.runSync(ResilientHttp.make(client))
  const theirClient = client.pipe(
    HttpClient.transformResponse(Effect.timeout(10_000)),
    HttpClient.retryTransient({ times: 3 })
  )

  const fail = () => Promise.reject(new Error("down"))
  const open = Effect.runSync(CircuitBreaker.make({ breakDuration: "1 hour" }))
  const cockatielOpen = cockatielParts.breaker()
  const opossumOpen = new Opossum(fail, { resetTimeout: 3_600_000 })
  const effectOpen = effectBreaker.execute({ key: "open" })
  for (let i = 0; i < 5000; i++) {
    await Effect.runPromiseExit(
      Effect.andThen(Effect.ignore(open(Effect.fail("down"))), effectOpen(Effect.fail("down")))
    )
    await Promise.allSettled([cockatielOpen.execute(fail), opossumOpen.fire()])
  }
  if (
    Effect.runSync(open.state) !== "Open" ||
    cockatielOpen.state !== cockatiel.CircuitState.Open ||
    !opossumOpen.opened
  ) {
    throw new Error("A circuit did not open")
  }

  return {
    "No strategy": { "Effect.promise": around((self) => self), await: promises(work) },
    "Timeout, breaker, retry, timeout, bulkhead": {
      ours: around(ours),
      Effect: around(effectFive),
      cockatiel: viaCockatiel(cockatielFive)
    },
    "The five, in a loop in one fiber": {
      ours: loops(() => ours(effect)),
      Effect: loops(() => effectFive(effect)),
      cockatiel: viaCockatiel(cockatielFive)
    },
    "The five through Guard": { ours: promises(() => guard.execute(work)), cockatiel: viaCockatiel(cockatielFive) },
    "The five with metrics": {
      ours: effects(() => ours(effect), await withMetrics.context()),
      "ours without": around(ours)
    },
    "The five with a status page that nobody looks at": {
      ours: effects(() => ours(effect), admin.context),
      "ours without": around(ours)
    },
    "A GET through a fetch that needs no network": {
      ResilientFetch: promises(() => resilientFetch(url)),
      ky: promises(() => ky(url, { fetch }))
    },
    "A GET through an HttpClient that needs no network": {
      ResilientHttp: effects(() => resilientHttp.get(url)),
      "timeout and retryTransient": effects(() => theirClient.get(url))
    },
    Retry: {
      ours: around(Retry.make()),
      Effect: around(effectParts.retry),
      cockatiel: viaCockatiel(cockatielParts.retry)
    },
    Timeout: {
      ours: around(Timeout.make(10_000)),
      Effect: around(effectParts.timeout),
      cockatiel: viaCockatiel(cockatielParts.timeout())
    },
    Breaker: {
      ours: around(Effect.runSync(CircuitBreaker.make())),
      Effect: around(effectParts.breaker),
      cockatiel: viaCockatiel(cockatielParts.breaker()),
      opossum: promises(() => opossum.fire())
    },
    Bulkhead: {
      ours: around(Effect.runSync(Bulkhead.make())),
      Effect: around(effectParts.bulkhead),
      cockatiel: viaCockatiel(cockatielParts.bulkhead)
    },
    Limiter: {
      ours: around(Effect.runSync(RateLimiter.make({ limit: plenty, window: 1000 }))),
      Effect: around((self) => Effect.andThen(effectLimiter.consume({ key: "k", limit: plenty, window: 1000 }), self)),
      "rate-limiter-flexible": promises(() => flexible.consume("k").then(work))
    },
    "Timeout and retry, built for each call": {
      ours: around((self) => self.pipe(Timeout.make("2 seconds"), Retry.make({ maxRetries: 3 }))),
      Effect: around((self) =>
        self.pipe(Effect.timeout("2 seconds"), Effect.retry({ times: 3, schedule: Schedule.exponential(200) }))
      )
    },
    "Rejection by an open circuit": {
      ours: around((self) => Effect.ignore(open(self))),
      Effect: around((self) => Effect.ignore(effectOpen(self))),
      cockatiel: promises(() => cockatielOpen.execute(work).catch(ignore)),
      opossum: promises(() => opossumOpen.fire().catch(ignore))
    }
  }
}

const resolved = await casesFor(() => Promise.resolve(1))
const waiting = await casesFor(() => new Promise((resolve) => setImmediate(resolve)))
const columns = [
  ["Resolved, one at a time", resolved, 1],
  ["Resolved, 1,000 at once", resolved, 1000],
  ["Waiting, one at a time", waiting, 1],
  ["Waiting, 1,000 at once", waiting, 1000]
] as const

console.log(`${machine}. Microseconds of CPU for a call, and in brackets how many times the first row's that is.\n`)
const rows: Array<Array<string>> = [["Case", "Library", ...columns.map(([title]) => title)]]
for (const name of Object.keys(resolved).filter((each) => each.includes(process.argv[2] ?? ""))) {
  const results: Array<Record<string, number>> = []
  for (const [, cases, concurrency] of columns)
    results.push(await compare(cases[name]!, { clock: cpuTime, concurrency, rounds: 21, millis: 80 }))
  for (const [index, library] of Object.keys(resolved[name]!).entries()) {
    const cell = (result: Record<string, number>) =>
      result[library]!.toFixed(2) +
      (index === 0 ? "" : ` (${(result[library]! / Object.values(result)[0]!).toFixed(2)}×)`)
    rows.push([index === 0 ? name : "", library, ...results.map(cell)])
  }
}
printTable(rows)
await theirs.dispose()
