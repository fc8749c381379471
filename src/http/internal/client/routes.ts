/** The `targets` of a client, and their check. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import { InvalidOptions } from "../../../kernel/errors/errors.ts"
import * as Options from "../../../kernel/options.ts"
import { mostTargets, placeFields } from "../../../strategies/balancer/kind.ts"
import { type Destination, originOf } from "../attempt/targets.ts"
import type { TargetOptions } from "./clientOptions.ts"

export interface Route extends Destination {
  readonly name: string | undefined
  readonly weight: number
  readonly tier: number
}

/** By the origin that requests name. */
export type Routes = ReadonlyMap<string, ReadonlyArray<Route>>

const owner = "ResilientHttp"

/** Any text here may hold a credential, so no message repeats it. */
const refused = (option: string, expected: string): InvalidOptions =>
  new InvalidOptions({ strategy: owner, problems: [{ option, value: "something else", expected }] })

const originIn = (option: string, text: unknown): URL => {
  const origin = originOf(text)
  if (origin !== undefined && new URL(text as string).href === `${origin}/`) return new URL(origin)
  throw refused(option, 'an origin with no path, such as "https://eu.example.com"')
}

/** Throws `InvalidOptions`. */
export const checkedOrigins = (option: string, list: ReadonlyArray<unknown>): ReadonlySet<string> =>
  new Set(list.map((each, index) => originIn(`${option}.${index}`, each).origin))

const headersIn = (option: string, given: unknown = {}): Destination["headers"] => {
  if (!Predicate.isObject(given)) throw refused(option, "an object of texts")
  const entries = (given instanceof Headers ? [...given] : Object.entries(given)).map(([name, value]) => {
    const text: unknown = Redacted.isRedacted(value) ? Redacted.value(value) : value
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name)) throw refused(option, "names of headers")
    if (typeof text === "string" && /^[\t -~\x80-\xff]+$/.test(text.trim())) return [name.toLowerCase(), text.trim()]
    throw refused(`${option}.${name}`, "a text of one line that is not empty")
  })
  return Object.fromEntries(entries)
}

const routeSchema = Options.struct(
  { ...placeFields, name: Options.text, headers: Options.anything },
  { origin: Options.anything }
)

const routeIn = (option: string, given: unknown, from: URL): Route => {
  const target = Predicate.isObject(given) ? given : { origin: given }
  const checked = Options.validate<Record<string, TargetOptions>>(owner, Options.struct({ [option]: routeSchema }), {
    [option]: target
  })
  const { headers, name, tier = 0, weight = 1 } = checked[option]!
  const origin = originIn(option, target["origin"])
  if (from.protocol === "https:" && origin.protocol !== from.protocol)
    throw Options.invalid(
      owner,
      option,
      origin.origin,
      "an https origin, or the request and its credentials would be sent in the clear"
    )
  return { origin, headers: headersIn(`${option}.headers`, headers), name, weight, tier }
}

/** Throws `InvalidOptions`. */
export const checkedTargets = (given: unknown = {}, option: string = "targets"): Routes => {
  if (!Predicate.isObject(given)) throw refused(option, "lists of targets, by origin")
  const routes = new Map<string, ReadonlyArray<Route>>()
  for (const [key, list] of Object.entries(given)) {
    const from = originIn(`a key of ${option}`, key)
    if (routes.has(from.origin)) throw Options.invalid(owner, `a key of ${option}`, key, "each origin once")
    if (!Array.isArray(list) || list.length > mostTargets || (list.length === 0 && option === "targets"))
      throw refused(`${option}.${key}`, `a list of 1 to ${mostTargets} targets`)
    routes.set(
      from.origin,
      list.map((each, index) => routeIn(`${option}.${key}.${index}`, each, from))
    )
  }
  const names = [...routes.values()].flat().flatMap(({ name }) => name ?? [])
  const twice = new Set(names).size < names.length && names.find((name, index) => names.indexOf(name) < index)
  if (twice) throw Options.invalid(owner, option, twice, "a name that no other target has")
  return routes
}

/** The origin itself is the first tier. Its alternatives are a tier each, or with weights the second together. */
export const checkedAlternatives = (given: unknown): Routes => {
  const routes = checkedTargets(given, "hedging.alternatives")
  const lists: ReadonlyArray<ReadonlyArray<unknown>> = Object.values(given ?? {})
  return new Map(
    [...routes].map(([origin, others], place) => {
      const isWeighted = lists[place]!.some(Predicate.isObject)
      const first = { origin: new URL(origin), headers: {}, name: undefined, weight: 1, tier: 0 }
      return [origin, [first, ...others.map((other, index) => ({ ...other, tier: isWeighted ? 1 : index + 1 }))]]
    })
  )
}
