/** The status that a server will send for the outcome of a handler. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpServerError from "effect/http/HttpServerError"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { failureOf } from "../../../kernel/outcome/outcome.ts"

const statusIn = (ast: SchemaAST.AST): unknown =>
  SchemaAST.resolveAt("httpApiStatus")(ast) ?? ast.context?.annotations?.["httpApiStatus"]

/** Inside an HttpApi, a middleware sees an error before the endpoint has encoded it. */
const declaredStatus = (endpoint: HttpApiEndpoint.Top, error: unknown): number | undefined => {
  const ofMiddleware = [...endpoint.middlewares].flatMap((key) =>
    Predicate.hasProperty(key, "error") ? [...(key.error as Iterable<Schema.Top>)] : []
  )
  const schema = [...endpoint.error, ...ofMiddleware].find((each) => Schema.is(each)(error))
  return schema && Number(statusIn(schema.ast) ?? 500)
}

export const handlerStatus = (
  exit: Exit.Exit<unknown, unknown>,
  endpoint: HttpApiEndpoint.Top | undefined
): Effect.Effect<number | undefined> => {
  if (exit._tag === "Success") {
    return Effect.succeed(HttpServerResponse.isHttpServerResponse(exit.value) ? exit.value.status : undefined)
  }
  const failure = failureOf(exit.cause)
  const declared = endpoint && failure && declaredStatus(endpoint, failure.error)
  if (declared !== undefined) return Effect.succeed(declared)
  return Effect.map(HttpServerError.causeResponse(exit.cause), ([{ status }]) => status)
}
