/** Live traffic for the status page: tenants of whom one is greedy and one has a broken shard, replicas of which one is down, and an API that has outages. */
import { Data, Effect, Random, Schedule } from "effect"
import { Balancer, Bulkhead, CircuitBreaker, Keyed, Pipeline, RateLimiter, Timeout } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"

class ShardDown extends Data.TaggedError("ShardDown") {}

const tenants = ["acme", "acme", "acme", "acme", "globex", "initech", "umbrella"]

const keepCalling = <A, E, R>(call: Effect.Effect<A, E, R>, every: number) =>
  Effect.forkScoped(Effect.repeat(Effect.forkScoped(Effect.ignore(call)), Schedule.spaced(every)))

/** `origin` serves /stock, and /shipping as somebody else's API. */
export const startTraffic = Effect.fn(function* (origin: string) {
  const reports = yield* Pipeline.make("reports", [
    Timeout.make("1 second"),
    Keyed.make(
      () =>
        Pipeline.make("tenant", [
          CircuitBreaker.make({ consecutiveFailures: 3, breakDuration: "20 seconds" }),
          RateLimiter.make({ limit: 60, window: "20 seconds" })
        ]),
      { name: "tenants" }
    ),
    Bulkhead.make({ limit: 20 })
  ])
  const report = Effect.flatMap(Random.nextIntBetween(0, tenants.length - 1), (index) => {
    const key = tenants[index]!
    return (key === "initech" ? Effect.fail(new ShardDown()) : Effect.sleep(300)).pipe(reports.with({ key }))
  })
  const replicas = yield* Balancer.make({
    name: "replicas",
    targets: [
      { name: "eu-1", value: "10.0.1.5" },
      { name: "eu-2", value: "10.0.2.5" },
      { name: "us-1", value: "10.1.1.5", tier: 1 }
    ]
  })
  const catalog = yield* Pipeline.make("catalog", [replicas, Timeout.make("1 second")])
  const lookUp = replicas.use((host) =>
    host === "10.0.2.5" ? Effect.fail({ code: "ECONNREFUSED" }) : Effect.sleep(20)
  )
  const shipping = ResilientFetch.make({
    configured: Registry.http("shipping"),
    context: yield* Effect.context<Registry.Registry>()
  })

  yield* keepCalling(report, 100)
  yield* keepCalling(catalog(lookUp), 150)
  yield* keepCalling(
    Effect.tryPromise(async () => (await shipping(`${origin}/shipping`)).text()),
    200
  )
  yield* keepCalling(
    Effect.tryPromise(async () => (await fetch(`${origin}/stock`)).text()),
    250
  )
})
