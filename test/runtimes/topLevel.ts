/** Every constructor at the top of a module, where a Cloudflare Worker allows no random values, timers or I/O. */
import { Effect, Layer, Logger, ManagedRuntime } from "effect"
import {
  Backoff,
  Budget,
  Bulkhead,
  Caching,
  Chaos,
  CircuitBreaker,
  Fallback,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Telemetry,
  Throttle,
  Timeout
} from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { HttpLimit, Pacing, ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"

const admin = Admin.make({ authorize: () => true })
const handler = admin.handler()
const observers = Layer.mergeAll(
  Telemetry.layer(),
  Telemetry.listen(() => {}),
  admin.layer
)
const context = await ManagedRuntime.make(Layer.provideMerge(observers, Logger.layer([]))).context()

const file = "pipelines: { p: [timeout: 1m, circuitBreaker, retry] }\nhttp: { api: { preset: batch } }"
const registry = await Effect.runPromise(
  Effect.provide(Effect.flatMap(PipelineConfig.parse(file, "yaml"), Registry.make), context)
)
const budget = Effect.runSync(Budget.make())
Effect.runSync(Effect.all([Pacing.make(), HttpLimit.make(Bulkhead.make())]))

const guards = [
  Guard.make(Timeout.make("1 minute"), { layer: Telemetry.layer({ logs: false }) }),
  Guard.make(Retry.make({ budget, schedule: Backoff.schedule() }), { context }),
  Guard.make(CircuitBreaker.make(), { context }),
  Guard.make(RateLimiter.make({ limit: 9, window: 1000 }), { context }),
  Guard.make(RateLimiter.make({ algorithm: "tokenBucket", limit: 9, window: 1000 }), { context }),
  Guard.make(Bulkhead.make(), { context }),
  Guard.make(Bulkhead.adaptive(), { context }),
  Guard.make(Hedging.make({ delay: "1 minute" }), { context }),
  Guard.make(Hedging.adaptive(), { context }),
  Guard.make(Throttle.make(), { context }),
  Guard.make(Caching.make({ ttl: 1000 }), { context }),
  Guard.make(Fallback.make({ action: () => Effect.succeed("substitute") }), { context }),
  Guard.make(
    Keyed.make(() => CircuitBreaker.make()),
    { context }
  ),
  Guard.make(Chaos.fault({ rate: 0, error: () => "chaos" }), { context }),
  Guard.make(Chaos.result({ rate: 0, value: () => "chaos" }), { context }),
  Guard.make(Chaos.latency({ rate: 0, delay: 1 }), { context }),
  Guard.make(Chaos.behavior({ rate: 0, action: () => Effect.void }), { context }),
  Guard.make(Strategy.make({ kind: "own", run: (work) => work }), { context }),
  Guard.make(Pipeline.make("code", [Timeout.make("1 minute"), CircuitBreaker.make(), Retry.make()]), { context }),
  Guard.make(Effect.runSync(registry.get("p")), { context })
]

const clients = [
  ResilientFetch.make(),
  ResilientFetch.make({ preset: "interactive", context }),
  ResilientFetch.make({ preset: "batch", context }),
  ResilientFetch.make({ preset: "sdk", context }),
  ResilientFetch.make({ hedging: { delay: "1 minute" }, rateLimiter: { limit: 9, window: 1000 }, context }),
  ResilientFetch.make({ configured: registry.http("api"), context })
]

/** Says how many of them serve a request. */
export const useAll = async (origin: string, id: string): Promise<string> => {
  const results = await Promise.all(guards.map((guard) => guard.execute(() => "done", { key: id })))
  const texts = await Promise.all(clients.map(async (client) => (await client(`${origin}/slow`)).text()))
  const status = (await (await handler(new Request(`${origin}/admin/state`))).json()) as Admin.Status
  const page = await (await handler(new Request(`${origin}/admin`))).text()
  return [
    `${results.filter((result) => result === "done").length} guards`,
    `${texts.filter((text) => text === "slow").length} clients`,
    status.configuration?.revision === 1 && "a registry",
    page.includes("<script") && "a page"
  ].join(", ")
}
