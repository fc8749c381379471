/** Reading a response's body into memory, while the response stays as it was for whoever gets it. */
import * as Effect from "effect/Effect"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { causesOf } from "../../../kernel/errors/fields.ts"
import { close, dressedAs, foreignBodyOf, webOf } from "./responses.ts"

type Incoming = HttpClientResponse.HttpClientResponse
type Bytes = Uint8Array<ArrayBuffer>

/** A body, as far as it has been read. */
export class Received {
  private readonly reader: ReadableStreamDefaultReader<Uint8Array>
  private readonly chunks: Array<Bytes> = []
  size = 0
  private reading: Promise<void> | undefined = undefined
  private whole: Bytes | undefined = undefined
  end: "whole" | { readonly cutBy: unknown } | undefined = undefined
  /** Called after each chunk, and at the end. */
  onProgress: (() => void) | undefined = undefined

  constructor(response: Incoming) {
    const web = webOf(response)
    const foreign = web && foreignBodyOf(web)
    const stream: Stream.Stream<Uint8Array, unknown> | undefined =
      web === undefined ? response.stream : foreign && Stream.fromAsyncIterable(foreign, (error) => error)
    this.reader = (stream === undefined ? web!.body! : Stream.toReadableStream(stream)).getReader()
  }

  /** Of a body that is whole. */
  get bytes(): Bytes {
    if (this.whole !== undefined) return this.whole
    const whole = new Uint8Array(this.size)
    this.chunks.splice(0).reduce((offset, chunk) => (whole.set(chunk, offset), offset + chunk.length), 0)
    return (this.whole = whole)
  }

  /** Reads until the end, or until it holds more than `limit` bytes. An interruption loses nothing. */
  upTo(limit: number): Effect.Effect<void> {
    return Effect.whileLoop({
      while: () => this.end === undefined && this.size <= limit,
      body: () => Effect.promise(() => this.more()),
      step: () => {}
    })
  }

  /** Frees the connection. Nobody waits for that, since cancelling a cloned body can hang. */
  drop(cutBy: unknown): void {
    this.end ??= { cutBy }
    void this.reader.cancel(cutBy).catch(() => {})
    this.onProgress?.()
  }

  /** What has been read, and then the rest as it comes. */
  stream(): ReadableStream<Bytes> {
    const pull = async (controller: ReadableStreamDefaultController<Bytes>): Promise<void> => {
      if (this.chunks.length === 0 && this.end === undefined) await this.more()
      const chunk = this.chunks.shift()
      if (chunk !== undefined) controller.enqueue(chunk)
      else if (typeof this.end === "object") controller.error(this.end.cutBy)
      else controller.close()
    }
    return new ReadableStream({ pull, cancel: (reason) => this.drop(reason) }, { highWaterMark: 0 })
  }

  more(): Promise<void> {
    return (this.reading ??= this.reader.read().then(
      ({ done, value }) => {
        this.reading = undefined
        if (done) this.end ??= "whole"
        else this.size += value.length
        if (!done) this.chunks.push(value as Bytes)
        this.onProgress?.()
      },
      (cutBy: unknown) => {
        this.end ??= { cutBy }
        this.onProgress?.()
      }
    ))
  }
}

/** Of the responses that no longer hold a connection. */
const inMemory = new WeakMap<object, Received>()

/** The whole body of a response that was read ahead. It does not use the body up. */
export const textOf = (response: Incoming): string | undefined => {
  const body = inMemory.get(response)
  return body?.end === "whole" ? new TextDecoder().decode(body.bytes) : undefined
}

/** zlib's and Brotli's codes for bytes that are not in the stated encoding, and will not be next time. */
const isUndecodable = (error: unknown): boolean =>
  Predicate.hasProperty(error, "code") && /^(Z_DATA_ERROR|ERR__ERROR_FORMAT_)/.test(String(error.code))

export const isCutOff = (response: object): boolean => {
  const end = inMemory.get(response)?.end
  return typeof end === "object" && !causesOf(end.cutBy).some(isUndecodable)
}

export const withBody = (response: Incoming, body: Received): Incoming => {
  const web = webOf(response)
  const { headers, status, url } = web ?? response
  const statusText = web?.statusText ?? ""
  // The constructor refuses what a server may well send.
  const init = { status: Math.min(status, 599), statusText: statusText.replace(/[^ -~]/g, ""), headers }
  const Type = web === undefined || foreignBodyOf(web) ? Response : (web.constructor as typeof Response)
  const copy = new Type(body.end === "whole" ? body.bytes : body.stream(), init)
  const rest = web && { headers: web.headers, redirected: web.redirected, type: web.type }
  const result = HttpClientResponse.fromWeb(response.request, dressedAs(copy, { status, statusText, url, ...rest }))
  const own = { headers: response.headers, cookies: response.cookies, remoteAddress: response.remoteAddress }
  // A hook can then read `text` or `json` at once, and the caller still can.
  const bytes = body.end === "whole" && { arrayBuffer: Effect.sync(() => body.bytes.slice().buffer) }
  for (const [name, value] of Object.entries({ ...own, ...bytes })) Object.defineProperty(result, name, { value })
  if (body.end !== undefined) inMemory.set(result, body)
  return result
}

/** It has none, a hook has read it, or we have. */
export const hasNothingToRead = (response: Incoming): boolean => {
  const web = webOf(response)
  if (inMemory.has(response) || response.status < 200 || [204, 205, 304].includes(response.status)) return true
  return web !== undefined && (!web.body || web.bodyUsed || web.body.locked)
}

/** Runs `read`, and gives the response with what that has left of its body. */
const receive = (response: Incoming, read: (body: Received) => Effect.Effect<unknown>): Effect.Effect<Incoming> =>
  Effect.uninterruptibleMask((restore) => {
    const body = new Received(response)
    const dropped = Effect.sync(() => body.drop(undefined))
    return Effect.map(
      Effect.onInterrupt(restore(read(body)), () => dropped),
      () => withBody(response, body)
    )
  })

const kept = { bytes: 1024 * 1024, millis: 1000 }

/** The response with what soon arrives of its body. Its connection is freed, also if this is interrupted. */
export const copied = (response: Incoming): Effect.Effect<Incoming> => {
  if (inMemory.has(response)) return Effect.succeed(response)
  if (hasNothingToRead(response)) return Effect.as(close(response), response)
  const cut = "The rest of this body was dropped, for a retry that was then refused"
  return receive(response, (body) =>
    Effect.map(Effect.timeoutOption(body.upTo(kept.bytes), kept.millis), () => body.drop(new TypeError(cut)))
  ).pipe(Effect.ensuring(close(response)))
}

export const isEventStream = ({ headers }: Incoming): boolean =>
  /^\s*text\/event-stream/i.test(headers["content-type"] ?? "")

export const defaultReadAhead: number = 8 * 1024 * 1024

/** A body with no stated length that takes longer may be a feed, which never ends. */
const longestOfUnknownLength = 3000

/** The response once its body has arrived, has been cut off, or has turned out too long or not to come `within` the time. */
export const readAhead = (response: Incoming, limit: number, within: number): Effect.Effect<Incoming> => {
  const { "content-length": length } = response.headers
  const web = webOf(response)
  // The caller expects node-fetch's own class, whose body is a Node stream.
  const isPassed = isEventStream(response) || Number(length) > limit || (web && foreignBodyOf(web))
  if (isPassed || response.request.method === "HEAD" || hasNothingToRead(response)) return Effect.succeed(response)
  const millis = Math.min(within, length === undefined ? longestOfUnknownLength : Infinity)
  return receive(response, (body) =>
    millis === Infinity ? body.upTo(limit) : Effect.timeoutOption(body.upTo(limit), millis)
  )
}
