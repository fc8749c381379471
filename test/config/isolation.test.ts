import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { CircuitBreaker, type Keyed, Pipeline, type Strategy } from "effect-resilience"
import { type PipelineConfig, Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { boom, endOf, times } from "../support/tools.ts"

type Steps = ReadonlyArray<PipelineConfig.Step>

const breaker = (options = {}) => ({ circuitBreaker: { consecutiveFailures: 1, ...options } })
const keyed = (strategies: Steps, options = {}) => ({ keyed: { strategies, ...options } })

const setUp = (steps: Steps) =>
  Effect.gen(function* () {
    const registry = yield* Registry.make({ pipelines: { p: steps } })
    const pipeline = yield* registry.get("p")
    const reload = (next: Steps) => registry.update({ pipelines: { p: next } })
    const call = (key = "a") => endOf(Effect.void.pipe(pipeline.with({ key })))
    return { call, pipeline, reload }
  })

const breakerIn = (strategy: Strategy.Any, name = "circuitBreaker") =>
  Option.getOrThrow(Pipeline.find(strategy, name, CircuitBreaker.isCircuitBreaker))

describe("An isolation lasts until it is lifted,", () => {
  it.effect("if a reload names the breaker", () =>
    Effect.gen(function* () {
      const { call, pipeline, reload } = yield* setUp([breaker()])
      yield* breakerIn(pipeline).isolate
      yield* reload(["retry", breaker({ name: "gateway" })])
      expect([yield* call(), Pipeline.describe(pipeline).length]).toEqual(["IsolatedCircuit", 2])
      yield* breakerIn(pipeline, "gateway").close
      expect(yield* call()).toBe("ok")
    })
  )

  it.effect("if reloads switch the breaker off and on", () =>
    Effect.gen(function* () {
      const { call, pipeline, reload } = yield* setUp([breaker()])
      yield* breakerIn(pipeline).isolate
      const seen = yield* Effect.forEach([[], [{ timeout: "1s" }], [breaker()]], (steps) =>
        Effect.andThen(reload(steps), call())
      )
      expect(seen).toEqual(Array(3).fill("IsolatedCircuit"))
      yield* breakerIn(pipeline).close
      expect([yield* call(), yield* endOf(pipeline(boom)), yield* call()]).toEqual(["ok", "Boom", "BrokenCircuit"])
    })
  )

  it.effect.each([[[]], [[keyed([{ timeout: "1s" }])]]] as const)(
    "and then a breaker that was removed does nothing more (%#)",
    ([steps]) =>
      Effect.gen(function* () {
        const { call, pipeline, reload } = yield* setUp([breaker()])
        yield* breakerIn(pipeline).isolate
        yield* reload(steps)
        expect(yield* call()).toBe("IsolatedCircuit")
        yield* breakerIn(pipeline).close
        expect(yield* times(3, endOf(pipeline(boom)))).toEqual(["Boom", "Boom", "Boom"])
      })
  )

  it.effect("for one key alone, whatever becomes of its keyed breaker", () =>
    Effect.gen(function* () {
      const { call, pipeline, reload } = yield* setUp([keyed([breaker()])])
      yield* call()
      const hosts = Option.getOrThrow(Pipeline.find(pipeline, "keyed")) as Keyed.Keyed
      yield* breakerIn(Option.getOrThrow(yield* hosts.get("a"))).isolate
      const versions = [
        [keyed([breaker({ name: "host" })])],
        [keyed([{ timeout: "1s" }])],
        [keyed([breaker()])],
        [],
        [keyed([breaker()], { name: "hosts" })]
      ]
      for (const steps of versions) {
        yield* reload(steps)
        expect([yield* call("a"), yield* call("b")]).toEqual(["IsolatedCircuit", "ok"])
      }
    })
  )

  it("for an origin of a configured HTTP client", async () => {
    const configOf = (circuitBreaker: unknown) => ({ pipelines: {}, http: { api: { circuitBreaker } } })
    const registry = await Effect.runPromise(Registry.make(configOf({})))
    const fetch = ResilientFetch.make({ configured: registry.http("api"), fetch: async () => new Response() })
    const call = (origin: string) =>
      fetch(origin).then(
        ({ status }) => status,
        ({ _tag }) => _tag
      )
    await Effect.runPromise((await fetch.breaker("http://a.test"))!.isolate)
    for (const options of [{ name: "origin" }, false, {}, false]) {
      await Effect.runPromise(registry.update(configOf(options)))
      expect([await call("http://a.test"), await call("http://b.test")]).toEqual(["IsolatedCircuit", 200])
    }
    await Effect.runPromise((await fetch.breaker("http://a.test"))!.close)
    expect(await call("http://a.test")).toBe(200)
  })
})

it.for(["api.test:8443", "api.test", "localhost:3000", "mailto:a@api.test"])(
  "A client has no breaker for %j, which is no origin",
  (origin) => expect(ResilientFetch.make().breaker(origin)).rejects.toThrow("expected one such as")
)
