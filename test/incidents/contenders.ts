/** The clients that are compared. */
import * as Cockatiel from "cockatiel"
import { Cause, Effect, Exit } from "effect"
import { HttpClient, HttpClientError, type HttpClientRequest, HttpClientResponse } from "effect/http"
import { CircuitBreaker, Pipeline, Retry, Timeout } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import ky from "ky"
import { onEffectClock, onFakeTimers, type Time } from "./clocks.ts"
import type { Answer } from "./servers.ts"

/** Sends one attempt. The answer may never come. */
export type Send = (url: string, answer: (answer: Answer) => void) => void

/** Makes one call, and tells once how it ended. An error is a fault in the client, and ends the run. */
export type Client = (url: string, done: (outcome: boolean | Error) => void) => void

/** Gives `play` the clock that its clients run on, and a way to make one for each process. */
export interface Contender {
  readonly name: string
  readonly run: (play: (time: Time, end: () => void, makeClient: (send: Send) => Client) => void) => Promise<void>
}

/** For a client that has no timeout of its own. */
const patience = 30_000

const errorOf = (answer: Answer): Error =>
  Object.assign(new Error(`Failed with ${answer}`), typeof answer === "number" ? { status: answer } : { code: answer })

const fetchFailure = (answer: Answer) => new TypeError("fetch failed", { cause: errorOf(answer) })

const byHand = (name: string, timeout: number, waits: ReadonlyArray<number>): Contender => ({
  name,
  run: (play) =>
    onEffectClock((time, end) =>
      play(time, end, (send) => (url, done) => {
        const attempt = (number: number) => {
          let settled = false
          const settle = (answer?: Answer) => {
            if (settled) return
            settled = true
            const wait = waits[number]
            if (answer === 200 || wait === undefined) done(answer === 200)
            else time.after(wait, () => attempt(number + 1))
          }
          time.after(timeout, settle)
          send(url, settle)
        }
        attempt(0)
      })
    )
})

const withPromises = (name: string, make: (send: Send) => (url: string) => Promise<unknown>): Contender => ({
  name,
  run: (play) =>
    onFakeTimers((time, end) =>
      play(time, end, (send) => {
        const call = make(send)
        return (url, done) =>
          void call(url).then(
            () => done(true),
            () => done(false)
          )
      })
    )
})

type EffectCall = (url: string) => Effect.Effect<boolean, unknown>

const withEffects = (name: string, make: (send: Send) => Effect.Effect<EffectCall>): Contender => ({
  name,
  run: (play) =>
    onEffectClock((time, end, context) => {
      const fork = Effect.runForkWith(context)
      play(time, end, (send) => {
        const built = fork(make(send)).pollUnsafe()
        if (built === undefined || Exit.isFailure(built)) throw new Error(`${name} was not built`, { cause: built })
        return (url, done) =>
          void fork(built.value(url)).addObserver((exit) => {
            if (Exit.isSuccess(exit)) done(exit.value)
            else done(Cause.hasDies(exit.cause) && new Error(Cause.pretty(exit.cause)))
          })
      })
    })
})

const defaultKy = (send: Send) =>
  ky.create({
    fetch: (request) =>
      new Promise((resolve, reject) =>
        send((request as Request).url, (status) =>
          typeof status === "number" ? resolve(new Response(null, { status })) : reject(fetchFailure(status))
        )
      )
  })

/** The first example of its README. */
const usualCockatiel = (send: Send) => {
  const { circuitBreaker, ConsecutiveBreaker, ExponentialBackoff, handleAll, retry, wrap } = Cockatiel
  const policy = wrap(
    retry(handleAll, { maxAttempts: 3, backoff: new ExponentialBackoff() }),
    circuitBreaker(handleAll, { halfOpenAfter: 10_000, breaker: new ConsecutiveBreaker(5) })
  )
  return (url: string) =>
    new Promise((resolve, reject) => {
      const caller = new AbortController()
      const leave = () => {
        caller.abort()
        reject(caller.signal.reason)
      }
      const timer = setTimeout(leave, patience)
      const attempt = () =>
        new Promise((succeed, fail) => {
          caller.signal.throwIfAborted()
          caller.signal.onabort = () => fail(caller.signal.reason)
          send(url, (answer) => (answer === 200 ? succeed(answer) : fail(errorOf(answer))))
        })
      void policy
        .execute(attempt, caller.signal)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer))
    })
}

const defaultHttp = (send: Send): Effect.Effect<EffectCall> => {
  const exchange = (request: HttpClientRequest.HttpClientRequest) =>
    Effect.callback<HttpClientResponse.HttpClientResponse, HttpClientError.HttpClientError>((resume) =>
      send(request.url, (status) => {
        if (typeof status === "number") {
          return resume(Effect.succeed(HttpClientResponse.fromWeb(request, new Response(null, { status }))))
        }
        const reason = new HttpClientError.TransportError({ request, cause: fetchFailure(status) })
        resume(Effect.fail(new HttpClientError.HttpClientError({ reason })))
      })
    )
  // `HttpClient.make` would spend much of the run on an AbortController for each attempt.
  const client: HttpClient.HttpClient = HttpClient.makeWith<
    HttpClientError.HttpClientError,
    never,
    HttpClientError.HttpClientError,
    never
  >(Effect.flatMap(exchange), Effect.succeed)
  return Effect.map(
    ResilientHttp.make(client),
    (http) => (url) => Effect.map(http.get(url), ({ status }) => status === 200)
  )
}

const defaultPipeline = (send: Send): Effect.Effect<EffectCall> => {
  const work = (url: string) =>
    Effect.callback<boolean, Error>((resume) =>
      send(url, (answer) => resume(answer === 200 ? Effect.succeed(true) : Effect.fail(errorOf(answer))))
    )
  return Effect.map(
    Pipeline.make("x", [Timeout.make("10 seconds"), CircuitBreaker.make(), Retry.make()]),
    (pipeline) => (url) => pipeline(work(url))
  )
}

export const contenders = {
  none: byHand("No library", patience, []),
  plain: byHand("Plain retries", 10_000, [200, 400, 800]),
  ky: withPromises("ky", defaultKy),
  cockatiel: withPromises("cockatiel", usualCockatiel),
  http: withEffects("Our HTTP client", defaultHttp),
  pipeline: withEffects("Our pipeline", defaultPipeline)
} satisfies Record<string, Contender>

/** The two ways into this library, each with no options. */
export const doors: ReadonlyArray<Contender> = [contenders.http, contenders.pipeline]
