/** One strategy as the page shows it. */
import * as Duration from "effect/Duration"
import type { Call } from "../../kernel/call/call.ts"
import { readingsOfAll } from "../../kernel/pipeline/readings.ts"
import { type Action, type Core, coreOf } from "../../kernel/strategy/core.ts"
import type { State } from "./status.ts"

/** Nested pipelines stand as their parts. */
export const flatten = (core: Core): ReadonlyArray<Core> => {
  if (core.base !== undefined) return flatten(core.base)
  return core.parts === undefined ? [core] : core.parts.flatMap((part) => flatten(coreOf(part)))
}

export const stateOf = (cores: ReadonlyArray<Core>, time: number): State => {
  const readings = cores.length === 1 ? { ...cores[0]!.readings?.(time) } : readingsOfAll(cores, time)
  if (readings.circuit !== "Open" || !cores.some((core) => "breakLeft" in core)) return readings
  return { ...readings, breakLeftMillis: Math.ceil(Math.max(...cores.map((core) => core.breakLeft?.(time) ?? 0))) }
}

/** 0 is none. */
export const troubleOf = ({
  available,
  budgetAvailable,
  circuit = "Closed",
  queued = 0,
  quotaRemaining,
  rejectionProbability = 0,
  targetsOut = 0
}: State): number => {
  if (circuit !== "Closed") return circuit === "HalfOpen" ? 3 : 4
  if (Math.min(available ?? 1, quotaRemaining ?? 1, budgetAvailable ?? 1) < 1 || rejectionProbability + targetsOut > 0)
    return 2
  return queued > 0 ? 1 : 0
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
