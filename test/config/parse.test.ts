import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect } from "effect"
import { PipelineConfig } from "effect-resilience/config"
import { everyKind, formats, only, problemsOf, write } from "./support.ts"

const clean = {
  budgets: {},
  pipelines: {
    café: [
      { timeout: { duration: "2s" } },
      { rateLimiter: { limit: 10, window: "1m", algorithm: "tokenBucket" } },
      { retry: { maxRetries: 3, wrapExhausted: true, handle: ["TimeoutRejected", "my-error"] } }
    ]
  }
}

const utf16 = (text: string, order: "le" | "be") => {
  const bytes = Buffer.from(text, "utf16le")
  return order === "le" ? bytes : bytes.swap16()
}

describe.each(formats)("a %s file", (format) => {
  const parse = (data: object) => PipelineConfig.parse(write(data, format), format)
  const text = write(clean, format)
  const comment = format === "json" ? "//" : "#"

  it.effect.each<[string, string | Uint8Array]>([
    ["UTF-8 bytes", Buffer.from(text)],
    ["a byte-order mark in a text", `\uFEFF${text}`],
    ["a byte-order mark in bytes", Buffer.from(`\uFEFF${text}`)],
    ["UTF-16 LE", utf16(`\uFEFF${text}`, "le")],
    ["UTF-16 BE", utf16(`\uFEFF${text}`, "be")],
    ["a comment in a code page", Buffer.concat([Buffer.from(`${comment} été\n`, "latin1"), Buffer.from(text)])],
    ["CRLF", text.replaceAll("\n", "\r\n")],
    ["CR", text.replaceAll("\n", "\r")],
    ["a comment", `${comment} it's "a": {\n${text}`]
  ])("reads the same with %s", ([, input]) =>
    Effect.map(PipelineConfig.parse(input, format), (config) => expect(config).toEqual(clean))
  )

  it.effect.each(["le", "be"] as const)("is refused in UTF-16 %s without a byte-order mark", (order) =>
    Effect.map(problemsOf(PipelineConfig.parse(utf16(text, order), format)), (problems) =>
      expect(problems).toEqual([": it is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8"])
    )
  )

  it.effect("reads the same with quoted values, and keys and choices in any case", () =>
    Effect.gen(function* () {
      const steps = [
        { TIMEOUT: "2S" },
        { "rate-limiter": { Algorithm: "token_bucket", LIMIT: " 10 ", window: "pt1m" } },
        { Retry: { max_retries: "3", "wrap-exhausted": "True", handle: ["timeout-rejected", "my-error"] } }
      ]
      expect(yield* parse({ Pipelines: { café: steps } })).toEqual(clean)
    })
  )

  it.effect.each([
    ["200ms", "200ms"],
    ["30s", "30s"],
    ["1.5m", "90s"],
    ["1m30s", "90s"],
    ["2 seconds", "2s"],
    ["PT30S", "30s"],
    ["00:00:30", "30s"],
    ["1.1s", "1100ms"],
    ["1 hour 30 min", "90m"],
    ["P1DT12H", "36h"],
    ["1.02:00:00", "26h"],
    ["00:00:00.25", "250ms"],
    ["500 micros", "0.5ms"],
    ["PT1M", "1m"],
    ["P1DT1H1M", "1501m"],
    ["1MIN", "1m"],
    ["2 Minutes", "2m"],
    ["200MS", "200ms"],
    ["Infinity", "infinite"],
    [0, "0ms"],
    ["0", "0ms"]
  ] as const)("reads the duration %j", ([given, maxWait]) =>
    Effect.map(parse(only({ bulkhead: { maxWait: given } })), ({ pipelines }) =>
      expect(pipelines["p"]).toEqual([{ bulkhead: { maxWait } }])
    )
  )

  it.effect.each([30, "30"])("asks for the unit of %j", (timeout) =>
    Effect.map(problemsOf(parse(only({ timeout }))), (problems) =>
      expect(problems).toEqual(['pipelines.p[0].timeout: 30 has no unit; write one, such as "30ms" or "30s"'])
    )
  )

  it.effect.each(["1M", "1 M", " 1.5M ", "1h1M", "1M30s", "1H 1M 1S"])("refuses %j, as M may be a month", (window) =>
    Effect.map(problemsOf(parse(only({ rateLimiter: { limit: 1, window } }))), (problems) =>
      expect(problems).toEqual([
        `pipelines.p[0].rateLimiter.window: "${window}" is ambiguous, since M may be minutes or months; write "m" for minutes, or days, as in "30d"`
      ])
    )
  )

  it.effect.each(["P1M", "p1m", "P1Y", "P1Y2M3D", "P1MT1M"])("says that %j has no fixed length", (timeout) =>
    Effect.map(problemsOf(parse(only({ timeout }))), (problems) =>
      expect(problems).toEqual([
        `pipelines.p[0].timeout: "${timeout}" counts months or years, which have no fixed length; write days, as in "P30D", or minutes, as in "PT1M"`
      ])
    )
  )

  it.effect.each(["01:30", "PT", "1m1m", "1m30", "1,5s", "-1s", "2 months", "", "0s", "s"])(
    "refuses the timeout %j",
    (timeout) =>
      Effect.map(problemsOf(parse(only({ timeout }))), (problems) =>
        expect(problems).toEqual([
          `pipelines.p[0].timeout: expected a duration above 0, such as "200ms", "30s" or "1m30s", or "infinite", found "${timeout}"`
        ])
      )
  )

  it.effect("lists every problem, with its path and the nearest valid name", () =>
    Effect.gen(function* () {
      const steps = [
        { retyr: {} },
        { retry: { retries: 1, maxRetries: 1, max_retries: 2, backoff: "expo", factor: "1,5" } },
        { circuitBreaker: { failureRatio: 2, slowCall: { after: "1s" } } },
        { rateLimiter: { limits: [{ limit: 1, window: "1s", burst: 2 }] } },
        { bulkhead: { name: "a", store: "redis" } },
        { throttle: { name: "a" } },
        { circuitBreaker: { store: "redis" } },
        { retry: {}, maxRetries: 3 },
        { adaptiveBulkhead: { min: 5, max: 2 } },
        { keyed: { strategies: ["timeout"] } }
      ]
      expect(yield* problemsOf(parse({ budget: {}, pipelines: { "a.b": steps, c: {} } }))).toEqual([
        "budget: unknown key -> budgets",
        'pipelines["a.b"][0].retyr: unknown strategy -> retry',
        'pipelines["a.b"][1].retry.retries: unknown key -> maxRetries',
        'pipelines["a.b"][1].retry.max_retries: duplicate of "maxRetries"',
        'pipelines["a.b"][1].retry.backoff: expected one of "exponential", "linear", "constant", found "expo" -> exponential',
        'pipelines["a.b"][1].retry.factor: expected a number from 1, found "1,5"',
        'pipelines["a.b"][2].circuitBreaker.failureRatio: expected a number above 0 up to 1, found 2',
        'pipelines["a.b"][2].circuitBreaker.slowCall.ratio: missing; expected a number above 0 up to 1',
        'pipelines["a.b"][3].rateLimiter.limits[0].burst: expected it only with "tokenBucket", found 2',
        'pipelines["a.b"][6].circuitBreaker.name: missing; expected a name, which identifies the state in the store',
        'pipelines["a.b"][7]: expected one strategy, found the keys "retry", "maxRetries"; give each strategy an item of its own, and indent its options under its kind',
        'pipelines["a.b"][8].adaptiveBulkhead.max: expected at least min (5), found 2',
        'pipelines["a.b"][9].keyed.strategies[0].timeout.duration: missing; expected a duration above 0, such as "200ms", "30s" or "1m30s", or "infinite"',
        'pipelines["a.b"][5].throttle.name: duplicate name "a"',
        "pipelines.c: expected a list of strategies, found an object"
      ])
    })
  )

  it.effect("takes __proto__ and constructor for names like any other", () =>
    Effect.gen(function* () {
      const { pipelines } = yield* parse(JSON.parse('{"pipelines":{"__proto__":["retry"],"constructor":[]}}'))
      expect(Object.entries(pipelines)).toEqual([
        ["__proto__", [{ retry: {} }]],
        ["constructor", []]
      ])
      const asOption = parse(JSON.parse('{"pipelines":{"p":[{"throttle":{"__proto__":{"name":"x"}}}]}}'))
      expect(yield* problemsOf(asOption)).toEqual([expect.stringContaining("throttle.__proto__: unknown key")])
    })
  )

  it.effect("reads its own result, for every kind of strategy, as itself", () =>
    Effect.gen(function* () {
      const config = yield* parse(everyKind)
      expect(config.pipelines["p"]).toHaveLength(17)
      expect(yield* parse(config)).toEqual(config)
    })
  )

  it.effect("may have 1,000,000 bytes and no more", () =>
    Effect.gen(function* () {
      const full = text + " ".repeat(1_000_000 - Buffer.byteLength(text))
      expect(yield* PipelineConfig.parse(full, format)).toEqual(clean)
      for (const input of [`${full} `, Buffer.from(`${full} `)]) {
        expect(yield* problemsOf(PipelineConfig.parse(input, format))).toEqual([": it is larger than 1 MB"])
      }
    })
  )

  it.effect("is refused when it is nested too deeply", () =>
    Effect.gen(function* () {
      const nested = (depth: number) => {
        const list = "[".repeat(depth) + "]".repeat(depth)
        return PipelineConfig.parse(format === "toml" ? `pipelines = ${list}` : `{"pipelines": ${list}}`, format)
      }
      expect(yield* problemsOf(nested(32))).toEqual([": it is nested more than 32 levels deep"])
      // This far down, a parser may give up first.
      expect(yield* problemsOf(nested(400_000))).toEqual([
        expect.stringMatching({ json: /nested more than 32/, yaml: /nesting exceeded/, toml: /call stack/ }[format])
      ])
    })
  )

  it.effect("is refused when it is empty, or in a code page", () =>
    Effect.gen(function* () {
      expect(yield* problemsOf(PipelineConfig.parse(" \n", format))).toEqual([": it is empty"])
      expect(yield* problemsOf(PipelineConfig.parse(Buffer.from(text, "latin1"), format))).toEqual([
        ': "caf\uFFFD" is not valid UTF-8; save the file as UTF-8'
      ])
    })
  )
})

describe("what only one format has", () => {
  const retried = {
    budgets: {},
    pipelines: { p: [{ timeout: { duration: "30s" } }, { retry: { maxRetries: "infinite" } }] }
  }

  it.effect.each([
    [
      "json",
      '{ /* a */ "pipelines": { "p": [{ "timeout": "30s", }, { "retry": { "maxRetries": "infinite" } },], }, } // b'
    ],
    ["yaml", "pipelines:\n  p:\n  - timeout: 00:00:30\n  - retry:\n      maxRetries: .inf\n"],
    ["toml", "[[pipelines.p]]\ntimeout = 00:00:30\n\n[[pipelines.p]]\nretry.maxRetries = inf\n"]
  ] as const)("%s in its own idiom", ([format, text]) =>
    Effect.map(PipelineConfig.parse(text, format), (config) => expect(config).toEqual(retried))
  )

  it.effect("a repeated key in JSON, however it is quoted, beside the other problems", () =>
    Effect.gen(function* () {
      const text = String.raw`{ "pipelines": { "q": [], /* "p": */ "p": ["retry", { "retry": { "name": "\":{", 'n\u0061me': "b" } }], q: [1] } }`
      expect(yield* problemsOf(PipelineConfig.parse(text, "json"))).toEqual([
        "pipelines.p[1].retry.name: duplicate key",
        "pipelines.q: duplicate key",
        "pipelines.q[0]: expected a strategy, such as { retry: {} }, found 1"
      ])
    })
  )

  it.effect.each([
    ["yaml", "pipelines:\n  p: []\n  p: []\n"],
    ["toml", "[pipelines]\np = []\np = []\n"]
  ] as const)("a repeated key in %s, with its line", ([format, text]) =>
    Effect.map(Effect.flip(PipelineConfig.parse(text, format)), ({ message }) =>
      expect(message).toMatch(/(duplicated mapping key|existing key 'p') at line 3/)
    )
  )

  it.effect("YAML's anchors and merge keys, and a kind with no options", () =>
    Effect.gen(function* () {
      const text =
        "pipelines:\n  a:\n  - retry: &r { maxRetries: 1 }\n  b:\n  - retry: { <<: *r, wrapExhausted: yes }\n  - bulkhead:\n"
      expect((yield* PipelineConfig.parse(text, "yaml")).pipelines["b"]).toEqual([
        { retry: { maxRetries: 1, wrapExhausted: true } },
        { bulkhead: {} }
      ])
    })
  )

  it.effect("YAML's aliases count each time they are used", () =>
    Effect.gen(function* () {
      const levels = Array.from(
        { length: 20 },
        (_, i) => `a${i + 1}: &a${i + 1} [${Array(9).fill(`*a${i}`).join(", ")}]`
      )
      expect(yield* problemsOf(PipelineConfig.parse(["a0: &a0 [x]", ...levels].join("\n"), "yaml"))).toEqual([
        ": it holds more than 100,000 values, with aliases expanded"
      ])
      const long = `a: &a ${"x".repeat(400_000)}\nb: [*a, *a]`
      expect(yield* problemsOf(PipelineConfig.parse(long, "yaml"))).toEqual([
        ": it is larger than 1 MB, with aliases expanded"
      ])
    })
  )

  it.effect("TOML's dotted keys count as nesting", () =>
    Effect.map(problemsOf(PipelineConfig.parse(`${"a.".repeat(400_000)}a = 1`, "toml")), (problems) =>
      expect(problems).toEqual([": it is nested more than 32 levels deep"])
    )
  )

  it.effect.each([
    ["yaml", "pipelines:\n  p:\n  - timeout:\u00A02s"],
    ["toml", "[pipelines]\n\np =\u00A0[]"]
  ] as const)("a no-break space that breaks %s is pointed out", ([format, text]) =>
    Effect.map(problemsOf(PipelineConfig.parse(text, format)), (problems) =>
      expect(problems.slice(1)).toEqual([": line 3 has a no-break space; use a plain one"])
    )
  )

  it.effect.each([
    ["json", '{\n  "pipelines": {\n    "p": [retry]\n  }\n}', 3],
    ["json", '{\n  "pipelines": {\n    "p": [', 3],
    ["yaml", "pipelines:\n  p:\n\t- retry\n", 3],
    ["yaml", "pipelines:\n  p:\n    - retry: *nowhere\n", 3],
    ["toml", "[pipelines]\n\np = [retry]\n", 3]
  ] as const)("a syntax error in %s has its line: %j", ([format, text, line]) =>
    Effect.map(problemsOf(PipelineConfig.parse(text, format)), (problems) =>
      expect(problems).toEqual([expect.stringMatching(`^: it is not valid .* at line ${line}\\b`)])
    )
  )

  it.effect("JSON5's bare keys, single quotes and numbers", () =>
    Effect.map(
      PipelineConfig.parse("{ pipelines: { true: [{ retry: { maxRetries: +0xA, factor: 2., name: 'a' } }] } }", "json"),
      ({ pipelines }) => expect(pipelines).toEqual({ true: [{ retry: { maxRetries: 10, factor: 2, name: "a" } }] })
    )
  )

  it.effect("YAML's merge keys cannot copy without end", () =>
    Effect.gen(function* () {
      const chain = Array.from({ length: 1000 }, (_, i) => `a${i + 1}: &a${i + 1} { <<: *a${i}, k${i}: 1 }`)
      expect(yield* problemsOf(PipelineConfig.parse(["a0: &a0 {}", ...chain].join("\n"), "yaml"))).toEqual([
        expect.stringMatching(/not valid YAML: merge keys .*100000/)
      ])
    })
  )
})

describe("PipelineConfig.fromUnknown", () => {
  it.effect("takes a Duration, and leaves out what is undefined", () =>
    Effect.map(PipelineConfig.fromUnknown(only({ retry: { delay: Duration.minutes(2), name: undefined } })), (config) =>
      expect(config.pipelines["p"]).toEqual([{ retry: { delay: "2m" } }])
    )
  )

  it.effect("refuses a cycle, a function and a missing value", () =>
    Effect.gen(function* () {
      const cycle: Array<unknown> = []
      cycle.push(cycle)
      expect(yield* problemsOf(PipelineConfig.fromUnknown(cycle))).toEqual([": it is nested more than 32 levels deep"])
      expect(
        yield* problemsOf(PipelineConfig.fromUnknown(only({ retry: { onRetry: () => {}, factor: null } })))
      ).toEqual([
        "pipelines.p[0].retry.onRetry: expected the name of something that the program has attached, found a function",
        "pipelines.p[0].retry.factor: expected a number from 1, found nothing"
      ])
    })
  )

  it.effect("refuses a number as a name, and a list of more than 100 strategies", () =>
    Effect.gen(function* () {
      const pipelines = { a: [{ retry: { name: 7 } }], b: Array(100).fill("retry"), c: Array(101).fill("retry") }
      expect(yield* problemsOf(PipelineConfig.fromUnknown({ pipelines }))).toEqual([
        "pipelines.a[0].retry.name: expected a name, as text, found 7",
        "pipelines.c: expected at most 100 strategies, found 101"
      ])
    })
  )

  it.effect("keeps the message short, and the list whole", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(PipelineConfig.fromUnknown(only(...Array(60).fill("retyr"))))
      const lines = error.message.split("\n")
      expect(error.problems).toHaveLength(60)
      expect([lines[0], lines[1], lines[51]]).toEqual([
        "Invalid configuration:",
        '  pipelines.p[0].retyr: unknown strategy; did you mean "retry"?',
        "  and 10 more"
      ])
    })
  )
})
