/** Whom and what a request is about. Credentials and paths can both be secret, so only their hashes are kept. */
import type * as HttpBody from "effect/http/HttpBody"
import type { Target } from "../attempt/targets.ts"
import { countedApart, tenantHeaders } from "../headers/vendors.ts"

export interface Subject {
  /** With the model, if it names one. `""` if it has neither. */
  readonly credential: string
  readonly route: string
  /** The route without its ids. */
  readonly template: string
  /** The first part of the route. */
  readonly section: string
  /** The channel, guild or webhook, for which Discord counts each quota apart. */
  readonly parent: string
  /** Its other headers and the size of its body, either of which may be what a refusal is about. */
  readonly variant: string
}

/** For work that is no request, and for a request whose `key` names its quota. */
export const anyone: Subject = { credential: "", route: "", template: "", section: "", parent: "", variant: "" }

const credentialHeader = /^authorization$|api-?key|(access|auth|private|api)-token|subscription-key/
const credentialParameters = ["key", "api_key", "apikey", "access_token", "token"]
const differsEachTime = /request|trace|b3|correlation|idempotency|date|time|signature|nonce|length|retry|authorization/

/** AWS SigV4 and OAuth 1 sign each request anew, beside a name that stays. */
const steadyPart = (value: string): string =>
  value.match(/(?<=Credential=)[^/,\s]+|(?<=oauth_(consumer_key|token)=)[^,\s]+/g)?.join() ?? value

/** The vendors of language models count each model apart, and it is named only in the body. */
const modelIn = (text: string): string | undefined => /"model":\s*"([^"]{1,200})"/.exec(text)?.[1]

const textIn = (body: HttpBody.HttpBody): string => {
  const text = body._tag === "Raw" ? body.body : body._tag === "Uint8Array" ? body.text : undefined
  return typeof text === "string" ? text : ""
}

/** Not from `Random`, whose own seed a program may have fixed. */
export const newSeed = (): number => Math.floor(Math.random() * 2 ** 32)

/** Two rounds of FNV-1a. With a seed that nobody knows, it tells texts apart and gives none of them away. */
const hash = (seed: number, text: string): string => {
  if (text === "") return ""
  let [a, b] = [seed, ~seed]
  for (let i = 0; i < text.length; i++) {
    a = Math.imul(a ^ text.charCodeAt(i), 0x01000193)
    b = Math.imul(b ^ text.charCodeAt(i), 0x5bd1e995) ^ (b >>> 15)
  }
  return `${(a >>> 0).toString(36)}.${(b >>> 0).toString(36)}`
}

export const subjectOf = ({ request, url }: Target, seed: number): Subject => {
  const headers = Object.entries(request.headers)
  const tenant = headers.find(([name]) => tenantHeaders.includes(name))
  const credentials = tenant ? [tenant] : headers.filter(([name]) => credentialHeader.test(name))
  const secrets = credentials.map(([, value]) => steadyPart(value))
  if (url.search !== "") secrets.push(...credentialParameters.flatMap((name) => url.searchParams.getAll(name)))
  if (secrets.length === 0 && request.headers["cookie"] !== undefined) secrets.push(request.headers["cookie"])
  const text = textIn(request.body)
  const model = modelIn(text)
  if (model !== undefined) secrets.push(model)
  const path = url.pathname
  return {
    credential: hash(seed, secrets.toSorted().join("\n")),
    route: hash(seed, `${request.method} ${path}`),
    template: hash(seed, `${request.method} ${path.replace(/\/(?!v\d+(\/|$))[^/]*\d[^/]*/g, "/*")}`),
    section: hash(seed, /^(?:\/(?:api|rest|v\d+))*\/?[^/]*/.exec(path)![0]),
    parent: hash(seed, countedApart.exec(path)?.[0] ?? ""),
    variant: hash(seed, `${Math.clz32(text.length)} ${headers.filter(([name]) => !differsEachTime.test(name)).join()}`)
  }
}
