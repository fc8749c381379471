import { expect, it } from "@effect/vitest"
import { Context, Effect, Stream } from "effect"
import {
  Balancer,
  Bulkhead,
  Caching,
  CircuitBreaker,
  Keyed,
  Pipeline,
  RateLimiter,
  Streams,
  Timeout
} from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { boom, captureEvents, captureLogs, defectOf, endOf, tick } from "../support/tools.ts"

const url = "http://localhost/admin"

/** Runs the test under a status page. */
const watching = <E>(
  test: (page: ReturnType<typeof pageOf>) => Effect.Effect<void, E>,
  options: Partial<Admin.Options> = {}
) => {
  const admin = Admin.make({ authorize: () => true, ...options })
  return Effect.provide(test(pageOf(admin)), admin.layer)
}

const pageOf = (admin: Admin.Admin) => {
  const send = (path: string, init?: RequestInit) =>
    Effect.flatMap(Effect.context(), (context) =>
      Effect.promise(() => admin.handler(context)(new Request(url + path, init)))
    )
  return {
    admin,
    send,
    status: (query = "") =>
      Effect.flatMap(send(`/state${query}`), (response) =>
        Effect.promise(() => response.json() as Promise<Admin.Status>)
      ),
    act: (order: object, headers = {}) =>
      Effect.map(
        send("/actions", {
          method: "POST",
          body: JSON.stringify(order),
          headers: { "content-type": "application/json", ...headers }
        }),
        ({ status }) => status
      )
  }
}

const breaker = CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "1 minute" })

it.effect("It shows a pipeline's parts, state, calls, warnings and events", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("shop", [breaker, Timeout.make("2 seconds"), Bulkhead.make({ limit: 4 })])
      for (const work of [Effect.void, boom, boom, boom]) yield* endOf(pipeline(work))
      yield* tick(5000)
      const { events, pipelines } = yield* status()
      expect(pipelines).toMatchObject([
        {
          name: "shop",
          from: "code",
          parts: [
            {
              kind: "circuitBreaker",
              state: { circuit: "Open", breakLeftMillis: 55_000 },
              actions: ["isolate", "close"]
            },
            { kind: "timeout", settings: "2s", actions: [] },
            { kind: "bulkhead", state: { limit: 4, inUse: 0 }, inTrouble: false }
          ],
          warnings: [expect.stringContaining("never opens it")]
        }
      ])
      expect(pipelines[0]!.calls.at(-2)).toEqual({ succeeded: 1, failed: 1, rejected: 2 })
      expect(events.map(({ count, event }) => [event, count])).toEqual([
        ["CircuitRejected", 2],
        ["CircuitOpened", 1]
      ])
    })
  )
)

it.effect("It shows pipelines from a file, HTTP clients and lone strategies, and no secret", () =>
  watching(({ admin, status }) =>
    Effect.gen(function* () {
      const registry = yield* Registry.make({ pipelines: { search: ["retry"], old: [] } })
      yield* registry.update({ pipelines: { search: ["circuitBreaker"] } })
      yield* Effect.flip(registry.update({ pipelines: { search: [{ timeout: "s3cr3t" }] } }))
      const fetch = ResilientFetch.make({
        context: admin.context,
        key: "s3cr3t",
        retry: false,
        fetch: async () => new Response("s3cr3t", { status: 503 })
      })
      yield* Effect.promise(() => fetch("http://127.0.0.1:1/s3cr3t"))
      const keyed = yield* Keyed.make(() => Pipeline.make("inner", [breaker]))
      for (const key of ["Bearer s3cr3t-s3cr3t", "sk-live-s3cr3t", "a1s3cr3t".repeat(4)])
        yield* endOf(Effect.fail(new Error("s3cr3t")).pipe(keyed.with({ key })))
      const shown = yield* status()
      expect(shown.pipelines.map(({ from, name }) => [name, from])).toEqual([
        ["search", "file"],
        ["http", "http"],
        ["keyed", "strategy"]
      ])
      expect(shown.configuration).toEqual({ revision: 2, refusedAt: ["pipelines.search[0].timeout"] })
      expect(shown.pipelines[1]!.parts[1]!.keys!.page).toMatchObject([{ label: "http://127.0.0.1:1" }])
      expect(JSON.stringify(shown)).not.toContain("s3cr3t")
    })
  )
)

it.effect("It lists the keys in trouble first, a page at a time", () =>
  watching(
    ({ status }) =>
      Effect.gen(function* () {
        const pipeline = yield* Pipeline.make("p", [Keyed.make(() => breaker)])
        for (let key = 0; key < 25; key++) yield* endOf((key === 17 ? boom : Effect.void).pipe(pipeline.with({ key })))
        const { id } = (yield* status()).pipelines[0]!
        const labels = (query: string) =>
          Effect.map(status(query), ({ pipelines }) =>
            pipelines[0]!.parts[0]!.keys!.page.map(({ label }) => label).join()
          )
        expect([yield* labels(""), yield* labels(`?keys=${id}.0:20`), yield* labels("?search=7")]).toEqual([
          "17,0,1,2,3,4,5,6,7,8",
          "20,21,22,23,24",
          "17,7"
        ])
      }),
    { keyLabel: String }
  )
)

const keysIn = ({ pipelines }: Admin.Status) => pipelines[0]!.parts[0]!.keys!.page
const masked = expect.stringMatching(/^hidden \w{6}$/)

it.effect.each([
  "3f2b8c1e-7a4d-4e9b-b6c5-0d1e2f3a4b5c",
  "user:password",
  "ann@example.com",
  "507f1f77bcf86cd799439011",
  "acme",
  "https://user:password@example.com",
  "https://example.com/hooks/T0001",
  "https://example.com?token=1"
])("The key %s is masked in its row, in events and in the log, by one label", (key) =>
  watching(({ act, status }) =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      const pipeline = yield* Pipeline.make("p", [Keyed.make(() => breaker)])
      yield* endOf(boom.pipe(pipeline.with({ key })))
      const { id, label } = keysIn(yield* status())[0]!
      yield* Effect.provide(act({ action: "close", pipeline: "p", part: 0, name: "keyed", key: id }), layer)
      const shown = yield* status()
      expect(label).toEqual(masked)
      expect(shown.events.map(({ event, facts }) => [event, facts["key"]])).toEqual([
        ["CircuitClosed", label],
        ["CircuitOpened", label]
      ])
      expect(lines.map(({ annotations }) => annotations["key"])).toEqual([label])
      expect(JSON.stringify([shown, lines])).not.toContain(key)
    })
  )
)

it.effect("An origin is shown, and so is the overflow of a Keyed", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [Keyed.make(() => breaker, { maxKeys: 1 })])
      for (const key of ["https://example.com:8443", "other"]) yield* endOf(boom.pipe(pipeline.with({ key })))
      expect(keysIn(yield* status()).map(({ label }) => label)).toEqual(["https://example.com:8443", "(overflow)"])
    })
  )
)

it.effect("A masked key is found by its exact text or its label, and never by a part of its text", () =>
  watching(({ send, status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [Keyed.make(() => breaker)])
      for (const key of ["ann@example.com", "bob@example.com"]) yield* Effect.void.pipe(pipeline.with({ key }))
      const [, bob] = keysIn(yield* status())
      const find = (search: string) => Effect.map(status(`?${new URLSearchParams({ search })}`), keysIn)
      expect([yield* find("bob@example.com"), yield* find(bob!.label)]).toEqual([[bob], [bob]])
      for (const part of ["bob@", "@", "bob@example.co", "BOB@example.com"]) expect(yield* find(part)).toEqual([])
      const posted = yield* send("/state", { method: "POST", body: JSON.stringify({ search: "bob@example.com" }) })
      expect(keysIn((yield* Effect.promise(() => posted.json())) as Admin.Status)).toEqual([bob])
      expect((yield* send("/state", { method: "POST", body: "bob" })).status).toBe(400)
    })
  )
)

it.effect("keyLabel decides what is shown and searched, and a key for which it throws is masked", () =>
  watching(
    ({ status }) =>
      Effect.gen(function* () {
        const pipeline = yield* Pipeline.make("p", [Keyed.make(() => breaker)])
        for (const key of ["ann:s3cr3t", "s3cr3t"]) yield* Effect.void.pipe(pipeline.with({ key }))
        const find = (search: string) =>
          Effect.map(status(`?search=${search}`), (all) => keysIn(all).map(({ label }) => label))
        expect(yield* Effect.forEach(["", "AN", "ann:s3cr3t", "ann:s"], find)).toEqual([
          ["ANN", masked],
          ["ANN"],
          ["ANN"],
          []
        ])
      }),
    { keyLabel: (key) => /^(\w+):/.exec(key)![1]!.toUpperCase() }
  )
)

it.effect("An operator isolates and closes one key and resets a limiter, and each action is logged and reported", () =>
  watching(
    ({ act, status }) =>
      Effect.gen(function* () {
        const [logs, events] = [captureLogs(), captureEvents()]
        const pipeline = yield* Pipeline.make("p", [
          Keyed.make(() => breaker),
          RateLimiter.make({ limit: 2, window: "1 hour" })
        ])
        const call = (key: string) => endOf(Effect.void.pipe(pipeline.with({ key })))
        yield* Effect.gen(function* () {
          expect([yield* call("a"), yield* call("b"), yield* call("b")]).toEqual(["ok", "ok", "RateLimiterRejected"])
          const key = (yield* status()).pipelines[0]!.parts[0]!.keys!.page[0]!.id
          expect(yield* act({ action: "reset", pipeline: "p", part: 1, name: "rateLimiter" })).toBe(200)
          yield* act({ action: "isolate", pipeline: "p", part: 0, name: "keyed", key })
          expect([yield* call("a"), yield* call("b")]).toEqual(["IsolatedCircuit", "ok"])
          yield* act({ action: "close", pipeline: "p", part: 0, name: "keyed", key })
          expect(yield* call("a")).toBe("ok")
        }).pipe(Effect.provide([logs.layer, events.layer]))
        expect(logs.lines.map(({ annotations }) => Object.values(annotations).join())).toEqual([
          "reset,p,rateLimiter",
          "isolate,p,keyed,a",
          "close,p,keyed,a"
        ])
        expect(events.events.find(({ _tag }) => _tag === "CircuitOpened")).toMatchObject({
          source: { pipeline: "p" },
          execution: { key: "a" }
        })
      }),
    { keyLabel: String }
  )
)

it.effect("It refuses an action that is foreign, malformed or out of date", () =>
  watching(({ act, send }) =>
    Effect.gen(function* () {
      const own = yield* breaker
      const pipeline = yield* Pipeline.make("p", [own])
      const order = { action: "isolate", pipeline: "p", part: 0, name: "circuitBreaker" }
      const refused = yield* Effect.all([
        act(order, { origin: "http://localhost:81" }),
        act(order, { origin: "null" }),
        act(order, { "sec-fetch-site": "same-site" }),
        act(order, { "content-type": "text/plain" }),
        act({ ...order, action: "explode" }),
        act({ ...order, padding: "x".repeat(5000) }),
        act({ ...order, name: "other" }),
        act({ ...order, action: "reset" }),
        Effect.map(send("/actions"), ({ status }) => status)
      ])
      expect([refused, yield* endOf(pipeline(Effect.void))]).toEqual([
        [403, 403, 403, 415, 400, 400, 404, 404, 405],
        "ok"
      ])
      expect([yield* act(order, { origin: "http://localhost" }), yield* own.state]).toEqual([200, "Isolated"])
    })
  )
)

it.effect.each<[string, Admin.Options["authorize"], Array<number>]>([
  ["reading alone", (_, access) => access === "read", [200, 200, 403]],
  ["acting alone", async (_, access) => access === "act", [403, 403, 403]],
  ["a value that is only truthy", () => "yes" as never, [403, 403, 403]],
  ["a failure", () => boom, [403, 403, 403]],
  ["a response", () => new Response(null, { status: 401 }), [401, 401, 401]]
])("authorize can answer with %s", ([, authorize, statuses]) =>
  watching(
    ({ act, send }) =>
      Effect.gen(function* () {
        expect([(yield* send("")).status, (yield* send("/state")).status, yield* act({})]).toEqual(statuses)
      }),
    { authorize }
  ).pipe(Effect.provide(captureLogs().layer))
)

it.effect("It cannot be built without authorize", () =>
  Effect.map(
    defectOf(() => Admin.make({} as never)),
    (message) => expect(message).toContain("authorize is missing")
  )
)

it.effect("Its memory is bounded", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipelines = yield* Effect.forEach(Array(300).keys(), (index) => {
        const own = CircuitBreaker.make({ name: `breaker-${index}`, consecutiveFailures: 1 })
        return Effect.tap(Pipeline.make("again", [own]), (pipeline) => endOf(pipeline(boom)))
      })
      const shown = yield* status()
      expect([pipelines.length, shown.pipelines.length, shown.events.length]).toEqual([300, 10, 100])
    })
  )
)

it.effect("An action on a key reaches a Keyed inside it, and is logged with the program's loggers", () =>
  watching(({ act, status }) =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      const pipeline = yield* Effect.provide(Pipeline.make("p", [Keyed.make(() => Keyed.make(() => breaker))]), layer)
      yield* endOf(pipeline(boom))
      const [key] = (yield* status()).pipelines[0]!.parts[0]!.keys!.page
      yield* Effect.setContext(
        act({ action: "close", pipeline: "p", part: 0, name: "keyed", key: key!.id }),
        Context.empty()
      )
      expect([key!.actions, yield* endOf(pipeline(Effect.void)), lines.length]).toEqual([["isolate", "close"], "ok", 1])
    })
  )
)

it.effect("Many circuits that open leave room for other events", () =>
  watching(
    ({ status }) =>
      Effect.gen(function* () {
        yield* endOf((yield* Bulkhead.make({ limit: 1 })).with({ cost: 2 })(Effect.void))
        const tenants = yield* Keyed.make(() => breaker)
        for (let key = 0; key < 200; key++) yield* endOf(tenants.with({ key })(boom))
        expect((yield* status()).events.map(({ event, facts }) => facts["key"] ?? event)).toEqual([
          "199",
          "198",
          "197",
          "196",
          "BulkheadFull"
        ])
      }),
    { keyLabel: String }
  )
)

it.effect("It shows a balancer's targets by name, and an operator can isolate one", () =>
  watching(({ act, status }) =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({
        targets: [
          { name: "eu", value: "secret" },
          { name: "us", value: "other", tier: 1 }
        ]
      })
      const call = balancer.use(Effect.succeed).pipe(yield* Pipeline.make("shop", [balancer]))
      const targets = { "http://api.test": [{ origin: "http://a.test", headers: { key: "secret" } }, "http://a.test"] }
      ResilientFetch.make({ targets, context: yield* Effect.context() })
      yield* call
      const shown = yield* status()
      const pages = shown.pipelines.map(({ parts }) => parts.find(({ kind }) => kind === "balancer")!.keys!.page)
      expect(pages.map((page) => page.map(({ label }) => label))).toEqual([
        ["eu", "us"],
        ["http://a.test", "http://a.test #2"]
      ])
      expect(JSON.stringify(shown)).not.toContain("secret")
      const order = { pipeline: shown.pipelines[0]!.id, part: 0, name: "balancer", key: pages[0]![0]!.id }
      expect([yield* act({ ...order, action: "isolate" }), yield* call]).toEqual([200, "other"])
      expect((yield* status()).pipelines[0]!.parts[0]).toMatchObject({ inTrouble: true, state: { targetsOut: 1 } })
      expect([yield* act({ ...order, action: "close" }), yield* call]).toEqual([200, "secret"])
    })
  )
)

it.effect("An action takes a pipeline's name or id, and neither a shared name nor an id of another process", () =>
  watching(({ act, status }) =>
    Effect.gen(function* () {
      const build = Effect.forEach(["twin", "twin", "single"], (name) => Pipeline.make(name, [breaker]))
      const pipelines = yield* build
      const other = pageOf(Admin.make({ authorize: () => true }))
      const theirs = yield* Effect.provide(build, other.admin.layer)
      const [ours, foreign] = [(yield* status()).pipelines[1]!.id, (yield* other.status()).pipelines[0]!.id]
      const isolate = (pipeline: string | number) =>
        act({ action: "isolate", pipeline, part: 0, name: "circuitBreaker" })
      expect(yield* Effect.forEach(["twin", foreign, ours, "single"], isolate)).toEqual([404, 404, 200, 200])
      expect(yield* Effect.forEach([...pipelines, theirs[0]!], (pipeline) => endOf(pipeline(Effect.void)))).toEqual([
        "ok",
        "IsolatedCircuit",
        "IsolatedCircuit",
        "ok"
      ])
    })
  )
)

it.effect("A search by a program lists no key for the pipeline's name alone", () =>
  watching(
    ({ status }) =>
      Effect.gen(function* () {
        const pipeline = yield* Pipeline.make("acme-api", [Keyed.make(() => breaker)])
        yield* Effect.void.pipe(pipeline.with({ key: "globex" }))
        expect(keysIn(yield* status("?search=acme"))).toEqual([])
      }),
    { keyLabel: String }
  )
)

it.effect("It keeps the three latest causes of failure for five minutes, whatever the failures are", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [])
      const unreadable = {
        get code(): never {
          throw new Error("unreadable")
        }
      }
      for (const error of [{ status: 500 }, unreadable, new RangeError("s3cr3t"), { code: "no s3cr3t", status: 502 }])
        yield* endOf(pipeline(Effect.fail(error)))
      const causes = Effect.map(status(), ({ pipelines }) => pipelines[0]!.failures.map(({ cause }) => cause))
      expect(yield* causes).toEqual([{ status: 502 }, { tag: "RangeError" }, {}])
      yield* tick(300_000)
      expect([yield* causes, yield* endOf(pipeline(Effect.void))]).toEqual([[], "ok"])
    })
  )
)

it.effect("An event is listed under its own pipeline, though two give their keys' pipelines one name", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const tenants = Keyed.make(() => Pipeline.make("tenant", [breaker]))
      const both = yield* Effect.forEach(["reports", "exports"], (name) => Pipeline.make(name, [tenants]))
      for (const pipeline of both) yield* endOf(pipeline(boom))
      expect((yield* status()).events.map(({ facts, under }) => [under, facts["pipeline"]])).toEqual([
        ["exports", "tenant"],
        ["reports", "tenant"]
      ])
    })
  )
)

it.effect("A limiter with permits left is limited if they do not cover a call like its last, until it is reset", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 100, window: "1 hour" })
      yield* limiter.acquire(60)
      expect((yield* status()).pipelines[0]!.parts[0]!.state).toEqual({ available: 40, queued: 0, limited: true })
      yield* limiter.reset
      const { events, pipelines } = yield* status()
      expect([pipelines[0]!.parts[0]!.inTrouble, events.map(({ event }) => event)]).toEqual([false, ["LimiterReset"]])
    })
  )
)

it.effect("A circuit that has closed starts its next outage afresh", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const own = yield* breaker
      const state = Effect.map(status(), ({ pipelines }) => pipelines[0]!.parts[0]!.state)
      yield* endOf(own(boom))
      yield* tick(60_000)
      yield* own(Effect.void)
      expect(yield* state).toEqual({ circuit: "Closed" })
      yield* endOf(own(Effect.fail({ status: 503 })))
      expect(yield* state).toMatchObject({ since: 60_000, cause: { status: 503 } })
      yield* tick(1000)
      yield* own.isolate
      expect(yield* state).toEqual({ circuit: "Isolated", since: 61_000 })
    })
  )
)

it.effect("Among very many keys the first open circuit shows at once, and one that follows it a little later", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const tenants = yield* Keyed.make(() => breaker)
      for (let key = 0; key < 2000; key++) yield* tenants.with({ key })(Effect.void)
      const inTrouble = Effect.map(status(), ({ pipelines }) => pipelines[0]!.parts[0]!.keys!.inTrouble)
      const afterBreaking = (key: number) => Effect.andThen(endOf(tenants.with({ key })(boom)), inTrouble)
      expect([yield* inTrouble, yield* afterBreaking(1), yield* afterBreaking(2)]).toEqual([0, 1, 1])
      yield* tick(101)
      expect(yield* inTrouble).toBe(2)
    })
  )
)

it.effect("A resting target says since when and why", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const balancer = yield* Balancer.make({ targets: ["eu", { name: "us", tier: 1 }] })
      const call = endOf(balancer.use((name) => (name === "eu" ? boom : Effect.void)))
      for (const pause of [1000, 5000]) yield* Effect.andThen(tick(pause), Effect.replicateEffect(call, 9))
      const [resting] = (yield* status()).pipelines[0]!.parts[0]!.keys!.page
      expect([resting!.label, resting!.state.since, JSON.stringify(resting!.state.cause)]).toEqual([
        "eu",
        1000,
        expect.stringContaining("Boom")
      ])
    })
  )
)

it.effect("A stream counts as running until it is over, and as failed if it breaks off", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("feed", [])
      const read = (rest: Effect.Effect<unknown, unknown>) =>
        Stream.concat(Stream.make(1), Stream.fromEffect(rest)).pipe(Streams.protect(pipeline), Stream.runDrain)
      for (const rest of [Effect.void, boom, boom]) yield* endOf(read(rest))
      yield* Effect.forkChild(read(Effect.never))
      yield* tick(1)
      const { calls, failures, running } = (yield* status()).pipelines[0]!
      expect([calls.at(-1), running]).toEqual([{ succeeded: 1, failed: 2, rejected: 0 }, 1])
      expect(failures).toMatchObject([{ cause: { tag: "Boom" } }])
    })
  )
)

it.effect("An HTTP client's call has failed if its credential is refused, but not if nothing is found", () =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const fetch = ResilientFetch.make({
        context: yield* Effect.context(),
        fetch: async (input) => new Response(null, { status: Number(new Request(input).url.slice(-3)) })
      })
      for (const code of [200, 401, 403, 404]) yield* Effect.promise(() => fetch(`http://api.test/${code}`))
      const { calls, failures } = (yield* status()).pipelines[0]!
      expect(calls.at(-1)).toEqual({ succeeded: 2, failed: 2, rejected: 0 })
      expect(failures.map(({ cause }) => cause.status)).toEqual([403, 401])
    })
  )
)

it.effect.each([
  [{ staleWhileRevalidate: 9000 }, Effect.void, undefined],
  [{ staleIfError: 9000 }, boom, 1]
] as const)("A stale value is a substitute only after a failure: %j", ([stale, load, substituted]) =>
  watching(({ status }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("prices", [Caching.make({ ttl: 100, ...stale })])
      const cached = pipeline.with({ key: "k" })
      yield* Effect.all([cached(Effect.void), tick(200), cached(load as Effect.Effect<void, unknown>)])
      expect((yield* status()).pipelines[0]!.calls.at(-1)).toEqual({
        succeeded: 2,
        failed: 0,
        rejected: 0,
        substituted
      })
    })
  )
)
