/** Figures and states as an operator reads them. */
import type { Summary } from "../../kernel/errors/summary.ts"
import type { PartStatus, State } from "../internal/status.ts"

export const count = (n: number): string => Math.floor(n).toLocaleString("en")

export const plural = (n: number, word: string): string => `${count(n)} ${word}${n === 1 ? "" : "s"}`

export const span = (millis: number): string => {
  if (millis < 1000) return `${Math.round(millis)} ms`
  if (millis < 120_000) return `${Math.ceil(millis / 1000)} s`
  return millis < 7_200_000 ? `${Math.round(millis / 60_000)} min` : `${Math.round(millis / 3_600_000)} h`
}

const circuits = {
  Closed: { tone: "good", word: "Closed" },
  HalfOpen: { tone: "warn", word: "Probing" },
  Open: { tone: "bad", word: "Open" },
  Isolated: { tone: "bad", word: "Isolated" }
} as const

/** The same states, of a balancer's target. */
const targetWords = { Closed: "Serving", HalfOpen: "Recovering", Open: "Resting", Isolated: "Isolated" } as const

export const badgeOf = ({ circuit, inFlight, limited }: State): { tone: string; word: string } | undefined => {
  if (limited && (circuit ?? "Closed") === "Closed") return { tone: "warn", word: "Limited" }
  if (circuit === undefined) return undefined
  return inFlight === undefined ? circuits[circuit] : { ...circuits[circuit], word: targetWords[circuit] }
}

export const causeText = ({ code, status, tag }: Summary): string =>
  joined([tag, status !== undefined && `status ${status}`, code !== undefined && `code ${code}`], ", ") ||
  "no tag or status"

/** With the date, if that is not today's. */
export const timeText = (time: number, at: number): string => {
  const date = new Date(time)
  return date.toDateString() === new Date(at).toDateString() ? date.toLocaleTimeString() : date.toLocaleString()
}

export const sinceText = (since: number, at: number): string =>
  `since ${timeText(since, at)}${at - since < 1000 ? "" : ` (${span(at - since)})`}`

export const verbs = {
  isolate: { verb: "Isolate", doing: "Isolating…", done: "isolated.", effect: "It gets no call until you close it." },
  close: { verb: "Close", doing: "Closing…", done: "closed.", effect: "Calls go through again." },
  reset: { verb: "Reset", doing: "Resetting…", done: "reset.", effect: "All permits are given back." }
} as const

export const origins = {
  code: "from code",
  file: "from the configuration",
  http: "HTTP client",
  strategy: "a strategy on its own"
} as const

export const joined = (texts: ReadonlyArray<string | false | undefined>, between: string = " · "): string =>
  texts.filter(Boolean).join(between)

export const figuresOf = (state: State, keys: PartStatus["keys"]): string => {
  const all =
    state.keys === undefined && state.targets ? plural(state.targets, "target") : plural(state.keys ?? 0, "key")
  if (keys) return joined([all, keys.inTrouble > 0 && `${count(keys.inTrouble)} in trouble`])
  const say = (value: number | undefined, words: (value: number) => string): string | undefined =>
    value === undefined ? undefined : words(value)
  return joined([
    say(state.breakLeftMillis || undefined, (left) => `${span(left)} left`),
    state.breakLeftMillis === 0 && state.inFlight === undefined && "the next call probes",
    say(state.limit, (limit) => `${count(state.inUse ?? 0)} of ${count(limit)} permits in use`) ??
      say(state.available, (left) => `${plural(Math.floor(Math.max(0, left)), "permit")} left`),
    say(state.inFlight, (calls) => `${count(calls)} in flight`),
    say(state.latencyMillis, (millis) => `answers in ${span(millis)}`),
    say(state.queued || undefined, (queued) => `${count(queued)} waiting`),
    say(state.quotaRemaining, (left) => `${count(left)} left of the server's quota`),
    say(state.budgetAvailable, (left) => `${count(left)} left in the retry budget`),
    say(state.rejectionProbability, (share) => `rejects ${Math.round(100 * share)}%`),
    say(state.hedgeDelayMillis, (delay) => `hedges after ${span(delay)}`),
    say(state.entries, (entries) => `${count(entries)} cached`)
  ])
}
