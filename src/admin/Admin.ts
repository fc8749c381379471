/** A live status page for the pipelines of a process, with its JSON routes. It opens no port of its own. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import { erased } from "../kernel/call/ambient.ts"
import { StatusObserver } from "../kernel/call/observer.ts"
import * as Opt from "../kernel/options.ts"
import { Board } from "./internal/board.ts"
import { KeyNames } from "./internal/keys.ts"
import { type Access, type Authorize, methodsOf, respond } from "./internal/routes.ts"
import type { KeyStatus, PartStatus, PipelineStatus, Status } from "./internal/status.ts"
import { View } from "./internal/view.ts"

export type { Access, KeyStatus, PartStatus, PipelineStatus, Status }

export interface Options<R = never> {
  /**
   * Asked for each request. Only `true` lets it pass, and an action needs both `"read"` and `"act"`. A `Response` is sent
   * in place of the usual 403, such as a 401 that asks for a password.
   */
  readonly authorize: Authorize<R>
  /** Heads the page. Default `"Resilience"`. */
  readonly title?: string | undefined
  /** What to show for a key of a `Keyed`. By default an origin is shown, and any other key is masked. */
  readonly keyLabel?: ((key: string) => string) | undefined
}

export interface Admin<R = never> {
  /** Provide it to the calls, once. The page shows the pipelines that are built or called under it. */
  readonly layer: Layer.Layer<never>
  /** The same, for the `context` of a Guard or of `ResilientFetch`. */
  readonly context: Context.Context<never>
  /** The page at `path`, with `state` and `actions` below it. */
  routes(path: `/${string}`): Layer.Layer<never, never, HttpRouter.HttpRouter | R>
  /** The same three routes at any path. `context` has the services of `authorize`. */
  handler(
    ...context: [R] extends [never] ? [context?: Context.Context<never>] : [context: Context.Context<R>]
  ): (request: Request) => Promise<Response>
}

const schema = Opt.struct({ title: Opt.text, keyLabel: Opt.callback }, { authorize: Opt.callback })

/**
 * A live status page for the pipelines of a process, titled "Resilience" by default. Returns at once, and throws `InvalidOptions` without `authorize`. It owns no timer, so it needs no disposal.
 *
 * ```ts
 * import { Admin } from "effect-resilience/admin"
 *
 * const admin = Admin.make({ authorize: (_request, access) => access === "read" })
 * const response = await admin.handler()(new Request("http://localhost/admin/state"))
 * console.log(response.status) // 200
 * ```
 */
export const make = <R = never>(options: Options<R>): Admin<R> => {
  const { authorize, keyLabel, title = "Resilience" } = Opt.validate<Options<unknown>>("Admin", schema, options)
  const board = new Board(new KeyNames(keyLabel))
  const site = { authorize, title, view: new View(board) }
  const context = Context.make(StatusObserver, board.observer)

  const routes = (path: `/${string}`): Layer.Layer<never, never, HttpRouter.HttpRouter | R> =>
    HttpRouter.use((router) =>
      Effect.gen(function* () {
        const services = yield* Effect.context<R>()
        const base = path.replace(/\/+$/, "") as `/${string}`
        for (const route of ["page", "state", "actions"] as const) {
          const handle = Effect.gen(function* () {
            const request = yield* Effect.orDie(HttpServerRequest.toWeb(yield* HttpServerRequest.HttpServerRequest))
            return HttpServerResponse.fromWeb(yield* erased(respond(site, route, request)))
          }).pipe(
            Effect.updateContext((own: Context.Context<HttpServerRequest.HttpServerRequest>) =>
              Context.merge(services, own)
            )
          )
          const at = route === "page" ? base || "/" : (`${base}/${route}` as const)
          // The router answers a HEAD with the GET route.
          for (const method of methodsOf[route]) if (method !== "HEAD") yield* router.add(method, at, handle)
        }
      })
    )

  const handler =
    (services: Context.Context<never> = Context.empty()) =>
    (request: Request): Promise<Response> => {
      const last = new URL(request.url).pathname.split("/").at(-1)
      const route = last === "state" || last === "actions" ? last : "page"
      return Effect.runPromiseWith(services)(erased(respond(site, route, request)))
    }

  return { layer: Layer.succeedContext(context), context, routes, handler }
}
