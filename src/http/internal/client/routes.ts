/** Where a request goes, and where its hedges go. */
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as Predicate from "effect/Predicate"
import * as Options from "../../../kernel/options.ts"
import { originOf, type Target } from "../attempt/targets.ts"

/** With no weights, the order is the list's. */
export type Alternatives = ReadonlyArray<{ readonly origin: URL; readonly weight: number | undefined }>

const originIn = (option: string, text: unknown): URL => {
  const origin = originOf(text)
  if (origin !== undefined && new URL(text as string).href === `${origin}/`) return new URL(origin)
  throw Options.invalid("ResilientHttp", option, text, 'an origin with no path, such as "https://eu.example.com"')
}

const isWeight = Options.number({ above: 0 }).accepts

const alternativesIn = (option: string, list: unknown): Alternatives => {
  if (!Array.isArray(list)) throw Options.invalid("ResilientHttp", option, list, "a list of origins")
  const weighted = list.some(Predicate.isObject)
  return list.map((item: unknown, index) => {
    if (!weighted) return { origin: originIn(`${option}.${index}`, item), weight: undefined }
    const { origin, weight } = Predicate.isObject(item) ? item : { origin: item, weight: undefined }
    if (typeof weight === "number" && isWeight(weight))
      return { origin: originIn(`${option}.${index}`, origin), weight }
    throw Options.invalid("ResilientHttp", `${option}.${index}.weight`, weight, "a number above 0")
  })
}

/** Throws `InvalidOptions`. */
export const checkedAlternatives = (given: unknown = {}): ReadonlyMap<string, Alternatives> => {
  const option = "hedging.alternatives"
  if (!Predicate.isObject(given)) throw Options.invalid("ResilientHttp", option, given, "lists of origins, by origin")
  return new Map(
    Object.entries(given).map(([key, list]) => {
      const { origin, protocol } = originIn(`a key of ${option}`, key)
      const alternatives = alternativesIn(`${option}.${key}`, list)
      const inClear = alternatives.find((each) => protocol === "https:" && each.origin.protocol !== protocol)
      if (inClear === undefined) return [origin, alternatives]
      const expected = "an https origin, or the request and its credentials would be sent in the clear"
      throw Options.invalid("ResilientHttp", `${option}.${key}`, inClear.origin.origin, expected)
    })
  )
}

/** The order for one call. Sorting by exponential draws picks each next origin in proportion to its weight. */
export const drawn = (alternatives: Alternatives, random: () => number): ReadonlyArray<URL> =>
  alternatives
    .map(({ origin, weight }, index) => ({
      origin,
      place: weight === undefined ? index : -Math.log(1 - random()) / weight
    }))
    .toSorted((a, b) => a.place - b.place)
    .map(({ origin }) => origin)

/** The same request at another origin. The URL is changed part by part, so that no path can be read as a host. */
export const movedTo = ({ hostname, origin, port, protocol }: URL, { request, url }: Target): Target => {
  const moved = (from: string | URL): URL => Object.assign(new URL(from, url), { protocol, hostname, port })
  const elsewhere = HttpClientRequest.setUrl(request, moved(request.url).href)
  return { url: moved(url), origin, request: HttpClientRequest.removeHeader(elsewhere, "host") }
}
