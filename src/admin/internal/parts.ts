/** One strategy as the page shows it. */
import * as Duration from "effect/Duration"
import type { Call } from "../../kernel/call/call.ts"
import type { Readings } from "../../kernel/call/observer.ts"
import { readingsOfAll } from "../../kernel/pipeline/readings.ts"
import { type Action, type Core, coreOf, type Outage } from "../../kernel/strategy/core.ts"
import { causeOf } from "./causes.ts"
import type { State } from "./status.ts"

/** Nested pipelines stand as their parts. */
export const flatten = (core: Core): ReadonlyArray<Core> => {
  if (core.base !== undefined) return flatten(core.base)
  return core.parts === undefined ? [core] : core.parts.flatMap((part) => flatten(coreOf(part)))
}

const hasNoRoom = ({
  available = 1,
  budgetAvailable = 1,
  quotaRemaining = 1,
  rejectionProbability = 0
}: Readings): boolean => Math.min(available, budgetAvailable, quotaRemaining) < 1 || rejectionProbability > 0

export const stateOf = (cores: ReadonlyArray<Core>, time: number): State => {
  const readings = cores.length === 1 ? { ...cores[0]!.readings?.(time) } : readingsOfAll(cores, time)
  const isLimited = hasNoRoom(readings) || cores.some((core) => core.isSpent?.(time))
  const state: State = isLimited ? { ...readings, limited: true } : readings
  if (state.circuit !== "Open" || !cores.some((core) => "breakLeft" in core)) return state
  return { ...state, breakLeftMillis: Math.ceil(Math.max(...cores.map((core) => core.breakLeft?.(time) ?? 0))) }
}

/** Since when and why, of the breaker among `cores` that has been in the row's state the longest. */
export const outageOf = (cores: Iterable<Core>, { circuit = "Closed" }: State): Pick<State, "cause" | "since"> => {
  if (circuit === "Closed") return {}
  const isolated = circuit === "Isolated"
  let first: Outage | undefined
  for (const core of cores) {
    const { outage } = core
    if (outage?.isIsolation === isolated && outage.since < (first?.since ?? Infinity)) first = outage
  }
  if (first === undefined) return {}
  return { since: first.since, cause: isolated ? undefined : first.failure && causeOf(first.failure.value) }
}

/** From 0 for none. A circuit that is not closed has `circuitTrouble` or more. */
export const troubleOf = ({ circuit = "Closed", limited, queued = 0, targetsOut = 0 }: State): number => {
  if (circuit !== "Closed") return circuit === "HalfOpen" ? circuitTrouble : circuitTrouble + 1
  if (limited || targetsOut > 0) return 2
  return queued > 0 ? 1 : 0
}

export const circuitTrouble = 3

/** That of its worst part. Ranking many keys by this spares building the state of each. */
export const worstOf = (cores: ReadonlyArray<Core>, time: number): number =>
  cores.reduce((worst, core) => Math.max(worst, troubleOf(stateOf([core], time))), 0)

export const instanceOf = (keyed: Core, wanted: string | undefined): Core | undefined => {
  for (const [key, instance] of keyed.instances?.() ?? []) if (key === wanted) return instance
  return undefined
}

/** An action on a key reaches all instances of a `Keyed` inside that key. */
export function* reachedBy(cores: ReadonlyArray<Core>, isKey: boolean): Generator<Core> {
  for (const core of cores) {
    yield core
    if (isKey) for (const [, instance] of core.instances?.() ?? []) yield* reachedBy(flatten(instance), true)
  }
}

/** The instances of a `Keyed` are alike, so a few show what all can do. */
const enoughCores = 20

/** Those that make sense in its state. */
export const actionsOf = (cores: Iterable<Core>, { circuit }: State, call: Call): ReadonlyArray<Action> => {
  const possible = new Set<string>()
  let seen = 0
  for (const core of cores) {
    for (const action of Object.keys(core.controls?.(call) ?? {})) possible.add(action)
    if (++seen === enoughCores) break
  }
  if (circuit === "Isolated") possible.delete("isolate")
  if (circuit === "Closed") possible.delete("close")
  return (["isolate", "close", "reset"] as const).filter((action) => possible.has(action))
}

const span = (millis: unknown): string => Duration.format(Duration.millis(Number(millis)))

/** Only numbers are let out: an option may hold a store, a value or a user's text. */
const phrases: Readonly<Record<string, (value: number) => string>> = {
  duration: span,
  maxRetries: (count) => `${count} ${count === 1 ? "retry" : "retries"}`,
  maxHedges: (count) => `${count} ${count === 1 ? "hedge" : "hedges"}`,
  failureRatio: (ratio) => `opens at ${Math.round(100 * ratio)}%`,
  consecutiveFailures: (count) => `opens after ${count} in a row`,
  breakDuration: (millis) => `for ${span(millis)}`,
  ttl: (millis) => `fresh for ${span(millis)}`,
  rate: (share) => `strikes ${Math.round(100 * share)}%`
}

export const settingsOf = (core: Core): string => {
  const options: { readonly limits?: unknown; readonly mode?: unknown } & Record<string, unknown> = { ...core.options }
  const limits = core.kind === "rateLimiter" && Array.isArray(options.limits) ? options.limits : []
  return [
    ...Object.entries(phrases).flatMap(([option, phrase]) =>
      typeof options[option] === "number" ? phrase(options[option]) : []
    ),
    ...limits.map(({ limit, window }) => `${Number(limit)} in ${span(window)}`),
    ...(options.mode === "observe" ? ["only observes"] : [])
  ].join(", ")
}
