/** What a limiter sends to Redis, and the way back from the stored states. */
import type { Rule, States } from "../../algorithms/limitStates.ts"
import { fullPath } from "./limiterFullPath.ts"
import { shortPath } from "./limiterShortPath.ts"
import { type Argument, prelude, type Script, script, textOf } from "./script.ts"

// A request has one key. Its arguments are its rules, and then one cost for each decision. A cost after a "!" is taken even
// into debt, and "!0" stores the states as they now are. A refund stands alone, as "<permits> <microseconds since they
// were taken>".
// ARGV: the deadline; the distinct rules of the call, as JSON; a letter for each key, which picks its rules; each key's costs.
// Returns for each key a 1 or 0 for each decision, as one text; whole permits that are surely left; and the rules' states,
// parted by "|", each with any debt after a ";". A key that fails has its error first, and no states.
// Times are whole microseconds, which Lua writes far more quickly than fractions.
// A key lives until all its permits are back. A process with other `segments` may add to a sliding window's newest segment
// for up to a window, so that is kept for two.
export const decide: Script = {
  results: [/^[01]*$/, "number", /^\d+ \S/],
  lua: `${prelude}${shortPath}${fullPath}
local sets, replies = cjson.decode(ARGV[2]), {micros}
for i = 1, #KEYS do
  local set, costs = sets[string.byte(ARGV[3], i) - 64], ARGV[i + 3]
  local cost, ok, verdicts, room, states = tonumber(costs)
  if cost and cost > 0 then ok, verdicts, room, states = pcall(usual, KEYS[i], set[1], set[2], cost) end
  if not verdicts then ok, verdicts, room, states = pcall(any, KEYS[i], set[1], set[2], costs) end
  replies[3 * i - 1], replies[3 * i], replies[3 * i + 1] = ok and verdicts or textOfError(verdicts), room or 0, states or ''
end
return replies`,
  pack: (requests) => {
    const sets: Array<Argument> = []
    const packed = ["", ""]
    for (const { args } of requests) {
      if (!sets.includes(args[0]!)) sets.push(args[0]!)
      packed[1] += String.fromCharCode(65 + sets.indexOf(args[0]!))
      packed.push(args.length === 2 ? String(args[1]) : args.slice(1).join())
    }
    packed[0] = `[${sets.join()}]`
    return packed
  },
  unpack: (replies, index) => {
    const own = replies.slice(3 * index + 1, 3 * index + 4)
    return textOf(own[2]) === "" ? own[0] : own
  }
}

export const resetLimits: Script = script(["number"], `return {call('DEL', KEYS[1])}`)

/**
 * As JSON: for each rule its algorithm's letter, limit, window, and burst or segments; then for each the fields of its state
 * and its debt. A state is found by algorithm and window, so a new limit or a new order of limits keeps what is used.
 */
export const textOfRules = (rules: ReadonlyArray<Rule>): string =>
  JSON.stringify([
    rules.map(({ algorithm, burst, limit, segments, window }) => [
      (algorithm as string)[0],
      limit,
      window * 1000,
      algorithm === "tokenBucket" ? burst : segments
    ]),
    rules.flatMap(({ algorithm, window }, index) => {
      const twins = rules.slice(0, index).filter((rule) => rule.algorithm === algorithm && rule.window === window)
      const field = `${algorithm as string}:${window}:${twins.length}`
      return [field, `debt:${field}`]
    })
  ])

/** The states as the algorithms in memory hold them. `lag` is the local time minus Redis's. */
export const statesFrom = (rules: ReadonlyArray<Rule>, stored: string, lag: number): States =>
  rules.map(({ algorithm }, index) => {
    const [state = "", owed = 0] = (stored.split("|")[index] ?? "").split(";")
    const [words, debt] = [state.split(" "), Number(owed)]
    const timeAt = (word: number): number => Number(words[word]) / 1000 + lag
    if (algorithm === "fixedWindow") return { start: timeAt(0), used: Number(words[1]), debt }
    if (algorithm === "tokenBucket") return { at: timeAt(0), missing: Number(words[1]) }
    const older = []
    for (let word = 4; word < words.length; word += 2)
      older.push({ last: timeAt(word), used: Number(words[word + 1]) || 0 })
    return { first: timeAt(0), last: timeAt(1), used: Number(words[2]), older, debt }
  })
