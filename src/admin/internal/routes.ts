/** The three routes, and who may use them. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { outsideCall } from "../../kernel/call/call.ts"
import { log } from "../../kernel/runtime/log.ts"
import { pageOf } from "./page.ts"
import type { Status } from "./status.ts"
import type { Query, View } from "./view.ts"

export type Access = "read" | "act"

type Answer = boolean | Response

export type Authorize<R> = (
  request: Request,
  access: Access
) => Answer | PromiseLike<Answer> | Effect.Effect<Answer, unknown, R>

export interface Site {
  readonly authorize: Authorize<unknown>
  readonly title: string
  readonly view: View
}

const always = { "cache-control": "no-store", "x-content-type-options": "nosniff", "referrer-policy": "no-referrer" }

const json = (body: unknown, status: number = 200): Response => Response.json(body, { status, headers: always })

const refusal = (status: number, error: string): Response => json({ error }, status)

/** A function that fails has not said yes. */
const ask = ({ authorize }: Site, request: Request, access: Access): Effect.Effect<unknown, never, unknown> =>
  Effect.suspend((): Effect.Effect<unknown, unknown, unknown> => {
    const answer = authorize(request, access)
    if (Effect.isEffect(answer)) return answer
    return Predicate.isPromiseLike(answer) ? Effect.promise(() => answer) : Effect.succeed(answer)
  }).pipe(Effect.catchCause((cause) => Effect.as(log("Error", "The status page's authorize failed", cause), false)))

/**
 * A form cannot send JSON, and a script on another origin can only if the server's CORS settings let it. They may, so the
 * browser's own word on where the request comes from is checked too.
 */
const isForeign = ({ headers, url }: Request): boolean => {
  const [site, origin] = [headers.get("sec-fetch-site"), headers.get("origin")]
  if (site !== null) return site !== "same-origin"
  if (origin === null) return false
  return !URL.canParse(origin) || new URL(origin).host !== (headers.get("host") ?? new URL(url).host)
}

const longestBody = 4096

const textOf = async ({ body }: Request): Promise<string> => {
  const [reader, decoder] = [body?.getReader(), new TextDecoder()]
  let text = ""
  for (let chunk; (chunk = await reader?.read())?.value && text.length <= longestBody;)
    text += decoder.decode(chunk.value, { stream: true })
  return text.length > longestBody ? "" : text
}

const bodyOf = (request: Request): Effect.Effect<string> => Effect.promise(() => textOf(request).catch(() => ""))

const decodeOrder = Schema.decodeUnknownOption(
  Schema.fromJsonString(
    Schema.Struct({
      action: Schema.Literals(["isolate", "close", "reset"]),
      pipeline: Schema.Union([Schema.String, Schema.Int]),
      part: Schema.Int,
      name: Schema.String,
      key: Schema.optionalKey(Schema.String)
    })
  )
)

const act = ({ view }: Site, request: Request): Effect.Effect<Response> =>
  Effect.gen(function* () {
    if (isForeign(request)) return refusal(403, "An action must come from the page's own origin.")
    if (!/^application\/json\s*(;|$)/i.test(request.headers.get("content-type") ?? ""))
      return refusal(415, "An action must be sent as application/json.")
    const order = decodeOrder(yield* bodyOf(request))
    if (Option.isNone(order)) return refusal(400, "Expected { action, pipeline, part, name, key? }.")
    const target = yield* outsideCall((call) => Effect.succeed(view.target(order.value, call)))
    if (target === undefined)
      return refusal(
        404,
        "That names no single pipeline, part or key now, or it cannot do that. The process may have restarted."
      )
    const done = yield* Effect.isSuccess(target.run)
    const line = log("Warn", done ? "An operator acted on the status page" : "An operator's action failed")
    const own = yield* Logger.CurrentLoggers
    const loggers = own === Context.get(Context.empty(), Logger.CurrentLoggers) ? (target.loggers ?? own) : own
    yield* line.pipe(Effect.annotateLogs(target.labels), Effect.provideService(Logger.CurrentLoggers, loggers))
    return done ? json({ done }) : refusal(503, "The shared store did not take the order.")
  }).pipe(Effect.uninterruptible)

const decodeSearch = Schema.decodeUnknownOption(
  Schema.fromJsonString(Schema.Struct({ search: Schema.String, byName: Schema.optionalKey(Schema.Boolean) }))
)

/** The page keeps the rows that have the pointer, the focus or the selection. */
const mostKept = 4

/** A search may be a secret key. In the body of a POST it stays out of access logs. */
const queryOf = (request: Request): Effect.Effect<Option.Option<Query>> => {
  const params = new URL(request.url).searchParams
  const pairs = (name: string, pattern: RegExp): Query["keep"] =>
    params.getAll(name).flatMap((each) => {
      const match = pattern.exec(each)
      return match ? [[match[1]!, match[2]!] as const] : []
    })
  const rest = {
    offsets: new Map(pairs("keys", /^(\d+\.\d+):(\d+)$/).map(([place, offset]) => [place, Number(offset)])),
    keep: pairs("keep", /^(\d+\.\d+):(\w+)$/).slice(0, mostKept)
  }
  if (request.method !== "POST")
    return Effect.succeedSome({ search: params.get("search") ?? "", byName: false, ...rest })
  return Effect.map(bodyOf(request), (body) =>
    Option.map(decodeSearch(body), ({ byName = false, search }) => ({ search, byName, ...rest }))
  )
}

const page = (title: string): Response => {
  const nonce = crypto.getRandomValues(new Uint32Array(4)).join("")
  const policy = `default-src 'none'; script-src 'nonce-${nonce}'; style-src 'nonce-${nonce}'; img-src data:; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'`
  return new Response(pageOf(title, nonce), {
    headers: { ...always, "content-type": "text/html; charset=utf-8", "content-security-policy": policy }
  })
}

export const methodsOf = { page: ["GET", "HEAD"], state: ["GET", "HEAD", "POST"], actions: ["POST"] } as const

export const respond = (
  site: Site,
  route: keyof typeof methodsOf,
  request: Request
): Effect.Effect<Response, never, unknown> =>
  Effect.gen(function* () {
    const methods: ReadonlyArray<string> = methodsOf[route]
    for (const access of route === "actions" ? (["read", "act"] as const) : (["read"] as const)) {
      const answer = yield* ask(site, request, access)
      if (answer !== true) return answer instanceof Response ? answer : refusal(403, `You may not ${access} here.`)
    }
    if (!methods.includes(request.method))
      return new Response(null, { status: 405, headers: { allow: methods.join(", ") } })
    if (route === "page") return page(site.title)
    if (route === "actions") return yield* act(site, request)
    const query = yield* queryOf(request)
    if (Option.isNone(query)) return refusal(400, "Expected { search }.")
    const mayAct = (yield* ask(site, request, "act")) === true
    const { catchUp, status } = yield* outsideCall((call) => Effect.succeed(site.view.read(call, query.value)))
    // The answer does not wait for a store, which may be the very thing that hangs.
    for (const each of catchUp) yield* Effect.forkDetach(Effect.ignore(each), { startImmediately: true })
    return json({ title: site.title, mayAct, ...status } satisfies Status)
  })
