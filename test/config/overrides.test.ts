import { describe, expect, it } from "@effect/vitest"
import { ConfigProvider, Effect } from "effect"
import { PipelineConfig } from "effect-resilience/config"
import { everyKind, problemsOf } from "./support.ts"

const providing = (provider: ConfigProvider.ConfigProvider) =>
  Effect.provideService(ConfigProvider.ConfigProvider, provider)
const env = (variables: Record<string, string>) => providing(ConfigProvider.fromEnvRecord(variables))

const base: PipelineConfig.PipelineConfig = {
  budgets: { shared: { ratio: 0.1 } },
  pipelines: {
    "order-api": [
      { timeout: { duration: "1s", mode: "abandon" } },
      { retry: { maxRetries: 1, handle: { use: "transient" }, budget: "shared" } },
      { keyed: { name: "perUser", strategies: [{ rateLimiter: { limits: [{ limit: 1, window: "1s" }] } }] } },
      { timeout: "10s" }
    ]
  }
}

const overridden = (variables: Record<string, string>) => PipelineConfig.withOverrides(base, "APP").pipe(env(variables))

describe("PipelineConfig.withOverrides", () => {
  it.effect("changes the options that variables name, by position or by name, and no others", () =>
    Effect.gen(function* () {
      const config = yield* overridden({
        APP_BUDGETS_SHARED_MIN_PER_SECOND: "2",
        APP_PIPELINES_ORDER_API_0_TIMEOUT: "3s",
        APP_PIPELINES_ORDER_API_RETRY_MAX_RETRIES: "5",
        APP_PIPELINES_ORDER_API_RETRY_HANDLE: "A, B",
        APP_PIPELINES_ORDER_API_RETRY_BUDGET_RATIO: "0.5",
        APP_PIPELINES_ORDER_API_RETRY_DELAY: "",
        APP_PIPELINES_ORDER_API_PER_USER_STRATEGIES_RATE_LIMITER_LIMITS_0_LIMIT: "7",
        OTHER_PIPELINES: "x"
      })
      expect(config).toEqual({
        budgets: { shared: { ratio: 0.1, minPerSecond: 2 } },
        pipelines: {
          "order-api": [
            { timeout: { duration: "3s", mode: "abandon" } },
            { retry: { maxRetries: 5, handle: ["A", "B"], budget: { ratio: 0.5 } } },
            { keyed: { name: "perUser", strategies: [{ rateLimiter: { limits: [{ limit: 7, window: "1s" }] } }] } },
            { timeout: { duration: "10s" } }
          ]
        }
      })
    })
  )

  it.effect("changes nothing when no variable is set", () =>
    Effect.gen(function* () {
      expect(yield* overridden({})).toEqual(yield* PipelineConfig.fromUnknown(base))
    })
  )

  it.effect("refuses a variable that names nothing, or two things, or holds a bad value", () =>
    Effect.gen(function* () {
      const problems = yield* problemsOf(
        overridden({
          APP_PIPELINES_ORDER_API_RETRY_MAX_RETIRES: "5",
          APP_PIPELINES_ORDER_API_RETRY_DELAY: "200",
          APP_PIPELINES_ORDER_API_TIMEOUT: "5s",
          APP_PIPELINES_ORDER_API_1_RETRY_DELAY: "1",
          APP_PIPELINES_ORDER_API_0_RETRY_DELAY: "1s",
          APP_PIPELINES_ORDRE_API_RETRY_DELAY: "1s"
        })
      )
      expect(problems.sort()).toEqual([
        'APP_PIPELINES_ORDER_API_0_RETRY_DELAY: "RETRY_DELAY" names nothing here; expected "timeout"',
        "APP_PIPELINES_ORDER_API_RETRY_DELAY: duplicate of APP_PIPELINES_ORDER_API_1_RETRY_DELAY",
        'APP_PIPELINES_ORDER_API_RETRY_MAX_RETIRES: "MAX_RETIRES" names nothing here -> maxRetries',
        "APP_PIPELINES_ORDER_API_TIMEOUT: it can mean pipelines.order-api[0].timeout or pipelines.order-api[3].timeout; address a strategy by its position, or by a name of its own",
        'APP_PIPELINES_ORDRE_API_RETRY_DELAY: "ORDRE_API_RETRY_DELAY" names nothing here -> order-api',
        'pipelines.order-api[1].retry.delay: 200 has no unit; write one, such as "200ms" or "200s"'
      ])
    })
  )

  it.effect("refuses a variable that is too short to name an option", () =>
    Effect.map(problemsOf(overridden({ APP_PIPELINES_ORDER_API_0: "retry" })), (problems) =>
      expect(problems).toEqual(["APP_PIPELINES_ORDER_API_0: it must name one option"])
    )
  )

  it.effect("replaces a list of tags as a whole", () =>
    Effect.gen(function* () {
      const provider = ConfigProvider.fromUnknown({ app: { pipelines: { p: { retry: { handle: ["C"] } } } } })
      const tagged = { pipelines: { p: [{ retry: { handle: ["A", "B"] } }] } }
      const { pipelines } = yield* PipelineConfig.withOverrides(tagged, "app").pipe(providing(provider))
      expect(pipelines["p"]).toEqual([{ retry: { handle: ["C"] } }])
    })
  )
})

describe("PipelineConfig.fromConfig", () => {
  const variables = {
    MY_APP_BUDGETS_SHARED_MIN_PER_SECOND: "1",
    MY_APP_PIPELINES_ORDER_API_0_TIMEOUT: "2s",
    MY_APP_PIPELINES_ORDER_API_1: "circuitBreaker",
    MY_APP_PIPELINES_ORDER_API_2_RETRY_MAX_RETRIES: "5",
    MY_APP_PIPELINES_ORDER_API_2_RETRY_BUDGET: "shared",
    MY_APP_PIPELINES_ORDER_API_3_USE: "audit"
  }

  it.effect.each([
    ["as they are", ConfigProvider.fromEnvRecord(variables), "MY_APP"],
    ["in constant case", ConfigProvider.constantCase(ConfigProvider.fromEnvRecord(variables)), "myApp"]
  ] as const)("reads variables %s", ([, provider, prefix]) =>
    Effect.map(PipelineConfig.fromConfig(prefix).pipe(providing(provider)), (config) =>
      expect(config).toEqual({
        budgets: { shared: { minPerSecond: 1 } },
        pipelines: {
          order_api: [
            { timeout: { duration: "2s" } },
            { circuitBreaker: {} },
            { retry: { maxRetries: 5, budget: { use: "shared" } } },
            { use: "audit" }
          ]
        }
      })
    )
  )

  it.effect("reads a provider of nested data as the data itself", () =>
    Effect.gen(function* () {
      const data = {
        ...everyKind,
        pipelines: { ...everyKind.pipelines, API: [], "a-b": [{ retry: {} }, { throttle: null }] }
      }
      const config = yield* PipelineConfig.fromConfig("app").pipe(providing(ConfigProvider.fromUnknown({ app: data })))
      expect(config).toEqual(yield* PipelineConfig.fromUnknown(data))
    })
  )

  it.effect("does not pass over a misspelt kind that has no options", () => {
    const provider = ConfigProvider.fromUnknown({ app: { pipelines: { p: ["retry", { throtle: null }] } } })
    return Effect.map(problemsOf(PipelineConfig.fromConfig("app").pipe(providing(provider))), (problems) =>
      expect(problems).toEqual(['app_pipelines_p_1_throtle: "throtle" names nothing here -> throttle'])
    )
  })

  it.effect("refuses a gap, an unknown kind, a huge position and an empty provider", () =>
    Effect.gen(function* () {
      const refusal = (variables: Record<string, string>) =>
        problemsOf(PipelineConfig.fromConfig("A").pipe(env(variables)))
      expect(yield* refusal({ A_PIPELINES_P_1: "retry" })).toEqual([
        "pipelines.p[0]: expected a strategy, such as { retry: {} }, found nothing"
      ])
      expect(yield* refusal({ A_PIPELINES_P_0: "retry", A_PIPELINES_P_1_TIMOUT: "1s" })).toEqual([
        'A_PIPELINES_P_1_TIMOUT: "TIMOUT" names nothing here -> timeout'
      ])
      expect(yield* refusal({ A_PIPELINES_P_999999999: "retry" })).toEqual([
        ': "A_PIPELINES_P" holds too many values, or too high an index'
      ])
      expect(yield* refusal({})).toEqual(["pipelines: missing"])
    })
  )
})
