/** The shipped alerts and dashboard, on a real Prometheus that scrapes a service through an outage. */
import { execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Effect, Layer, Logger, ManagedRuntime } from "effect"
import { PrometheusMetrics } from "effect/observability"
import { Budget, CircuitBreaker, Fallback, Pipeline, RateLimiter, Retry } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { RedisStore } from "effect-resilience/redis"
import { Redis } from "ioredis"
import { expect, it, onTestFinished } from "vitest"
import { listen } from "../http/support.ts"
import { describeRedis, useServer } from "../redis/support.ts"
import { root } from "../support/process.ts"
import { boom } from "../support/tools.ts"
import { metrics } from "./support.ts"

const rules = join(root, "monitoring/alerts.yaml")
const patiently = { timeout: 60_000, interval: 200 }

it("promtool accepts the rules", () => {
  expect(execFileSync("promtool", ["check", "rules", rules], { encoding: "utf8" })).toContain("SUCCESS: 9 rules")
})

it.each([
  ["calls keep meeting it", 2, 'resilience_events_total{pipeline="p",event="CircuitRejected"}', "0+9x10", true],
  ["no call has come since", 2, 'resilience_events_total{pipeline="p",event="CircuitRejected"}', "0 9x9", false],
  ["it is isolated", 3, 'resilience_events_total{pipeline="p",event="CircuitRejected"}', "0+9x10", false],
  ["another key is isolated", 3, 'resilience_events_total{pipeline="p",event="CircuitHalfOpened"}', "0+1x10", true]
])("The alert for a circuit that stays open, when %s", (_, state, series, values, fires) => {
  const folder = mkdtempSync(join(tmpdir(), "resilience-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const test = {
    interval: "1m",
    input_series: [
      { series: 'resilience_circuit_state{pipeline="p",strategy="s"}', values: `${state}x10` },
      { series, values }
    ],
    promql_expr_test: [
      {
        expr: 'count(ALERTS{alertname="ResilienceCircuitStaysOpen",alertstate="firing"})',
        eval_time: "8m",
        exp_samples: fires ? [{ labels: "{}", value: 1 }] : []
      }
    ]
  }
  writeFileSync(join(folder, "test.yaml"), JSON.stringify({ rule_files: [rules], tests: [test] }))
  expect(execFileSync("promtool", ["test", "rules", join(folder, "test.yaml")], { encoding: "utf8" })).toContain(
    "SUCCESS"
  )
})

/** With the shipped rules, but seconds in place of their minutes. */
const startPrometheus = async (target: string) => {
  const folder = mkdtempSync(join(tmpdir(), "resilience-"))
  writeFileSync(
    join(folder, "rules.yaml"),
    readFileSync(rules, "utf8")
      .replace(/\[\dm\]/g, "[10s]")
      .replace(/for: \w+/g, "for: 1s")
  )
  const scrape = { job_name: "shop", static_configs: [{ targets: [new URL(target).host] }] }
  const config = {
    global: { scrape_interval: "500ms", evaluation_interval: "500ms" },
    rule_files: ["rules.yaml"],
    scrape_configs: [scrape]
  }
  writeFileSync(join(folder, "config.yaml"), JSON.stringify(config))
  const free = await listen(() => {})
  await free.close()
  const flags = [
    `--config.file=${folder}/config.yaml`,
    `--storage.tsdb.path=${folder}/data`,
    `--web.listen-address=${new URL(free.url).host}`
  ]
  const server = spawn("prometheus", flags, { stdio: "ignore" })
  const ended = once(server, "exit")
  onTestFinished(async () => {
    server.kill("SIGKILL")
    await ended
    rmSync(folder, { recursive: true })
  })
  return async (query: string) => {
    const answer = await fetch(`${free.url}/api/v1/query?${new URLSearchParams({ query })}`)
      .then((response) => response.json())
      .catch(() => undefined)
    return ((answer as { data?: { result: unknown } } | undefined)?.data?.result ?? []) as Array<{
      metric: Record<string, string>
      value: [number, string]
    }>
  }
}

describeRedis("During an outage", () => {
  const redis = useServer()

  it(
    "each alert fires when it should and not before, and every query of the dashboard has data",
    { timeout: 240_000 },
    async () => {
      const runtime = ManagedRuntime.make(Layer.merge(metrics(), Logger.layer([])))
      const now = { down: false, hidden: false }
      const api = await listen((_, response) =>
        response.writeHead(now.down ? 503 : 200, { ratelimit: '"all";r=5000;t=60' }).end()
      )
      // Prometheus goes on scraping after the runtime has been disposed of.
      const context = await runtime.context()
      const exporter = await listen((_, response) =>
        response.end(Effect.runSyncWith(context)(PrometheusMetrics.format()))
      )
      const query = await startPrometheus(exporter.url)
      const client = new Redis(redis.port, "127.0.0.1").on("error", () => {})
      const store = RedisStore.fromClient(client, { timeout: "30 seconds" })
      const fetch = ResilientFetch.make({
        context,
        circuitBreaker: { consecutiveFailures: 20, breakDuration: "1 hour" },
        retry: { delay: 1 },
        pacing: { maxWait: 0 }
      })
      const { breaker, limiter, registry, search } = await runtime.runPromise(
        Effect.gen(function* () {
          const parts = {
            breaker: yield* CircuitBreaker.make({ handle: [] }),
            limiter: yield* RateLimiter.make({ name: "quota", store, limit: 1e6, window: "1 hour" })
          }
          const retry = Retry.make({
            delay: 0,
            handle: ["Boom"],
            budget: yield* Budget.make({ ratio: 0, minPerSecond: 0 })
          })
          const pipeline = yield* Pipeline.make("search", [
            retry,
            Fallback.make({ action: () => Effect.void }),
            parts.breaker,
            parts.limiter
          ])
          return { ...parts, search: pipeline, registry: yield* Registry.make({ pipelines: {} }) }
        })
      )
      const traffic = setInterval(() => {
        fetch(api.url).catch(() => {})
        runtime.runFork(search(now.hidden ? boom : Effect.void))
      }, 50)
      onTestFinished(async () => {
        clearInterval(traffic)
        client.disconnect()
        await Promise.all([store.close(), runtime.dispose()])
      })

      const fired = new Set<string>()
      const step = async (change: () => unknown, ...alerts: Array<string>) => {
        await change()
        for (const alert of alerts) fired.add(`Resilience${alert}`)
        const ever = async (state: string) =>
          new Set(
            (await query(`max_over_time(ALERTS{alertstate=~"${state}"}[1h])`)).map(({ metric }) => metric["alertname"])
          )
        await expect.poll(() => ever("firing"), patiently).toEqual(fired)
        expect(await ever("firing|pending")).toEqual(fired)
      }
      const scrapes = async () =>
        Number(
          (await query('count_over_time(resilience_pipeline_duration_seconds_count{pipeline="http"}[1h])'))[0]
            ?.value[1] ?? 0
        )

      await step(() => expect.poll(scrapes, patiently).toBeGreaterThan(5))
      await step(() => (now.down = true), "CallsFailing", "CircuitOpened", "CircuitStaysOpen")
      expect(await query('resilience_pipeline_duration_seconds_count{status="503"}')).toMatchObject([
        { metric: { outcome: "failure" } }
      ])
      await step(() => (now.hidden = true), "FallbackHidesOutage", "RetryBudgetSpent")
      await step(() => runtime.runPromise(breaker.isolate), "CircuitLeftIsolated")
      await step(() => runtime.runPromise(Effect.andThen(breaker.close, limiter.update({ limit: 1 }))), "CallsShed")
      await step(
        () => runtime.runPromise(Effect.flip(registry.update({ pipelines: { bad: ["retyr"] } }))),
        "ConfigurationRefused"
      )
      await step(() => client.disconnect(), "StoreDown")
      expect(fired.size).toBe(readFileSync(rules, "utf8").match(/- alert:/g)!.length)

      const { panels } = JSON.parse(readFileSync(join(root, "monitoring/dashboard.json"), "utf8")) as {
        panels: Array<{ targets: Array<{ expr: string }> }>
      }
      for (const { expr } of panels.flatMap(({ targets }) => targets)) {
        const series = await query(expr.replace(/\$(job|pipeline)/g, ".*").replaceAll("$__rate_interval", "5m"))
        expect(
          series.filter(({ value }) => value[1] !== "NaN"),
          expr
        ).not.toEqual([])
      }
    }
  )
})
