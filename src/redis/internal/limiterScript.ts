/** The three algorithms of `algorithms/rateLimits.ts` in Lua, and the way back from their stored states. */
import type { Rule } from "../../strategies/internal/limiterOptions.ts"
import type { States } from "../../strategies/internal/limiterStates.ts"
import { type Argument, type Script, script } from "./script.ts"

// ARGV: the number of rules; for each its field, limit, window, burst and segments; then one cost for each decision.
// Returns a 1 or 0 for each decision, as one text, and each rule's state.
export const decide: Script = script(`
local key, count = KEYS[1], tonumber(ARGV[2])
local fields, rules = {}, {}
for i = 1, count do fields[i] = ARGV[5 * i - 2] end
local stored = redis.pcall('HMGET', key, unpack(fields))
if stored.err then redis.call('DEL', key) stored = {} end

for i = 1, count do
  local at = 5 * i - 2
  local kind, limit, window = string.sub(fields[i], 1, 1), tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2])
  local s = {}
  for word in string.gmatch(stored[i] or '', '%S+') do s[#s + 1] = tonumber(word) end
  local rule = {kind = kind, window = window, capacity = limit, used = 0, rest = window}
  if kind == 'f' then
    rule.mark = math.floor(now / window) * window
    if #s == 2 and s[1] >= rule.mark then rule.used = s[2] end
    rule.rest = rule.mark + window - now
  elseif kind == 't' then
    rule.capacity, rule.mark, rule.rate = tonumber(ARGV[at + 3]), now, limit / window
    if #s == 2 then rule.used = math.max(0, s[2] - math.max(0, now - s[1]) * limit / window) end
  else
    rule.mark, rule.segments, rule.length = s[1] or 0, {}, window / tonumber(ARGV[at + 4])
    for j = 2, #s - 1, 2 do
      if s[j] + window > now then
        rule.segments[#rule.segments + 1] = {math.min(s[j], now), s[j + 1]}
        rule.used = rule.used + s[j + 1]
      end
    end
  end
  rules[i] = rule
end

local verdicts, taken = {}, 0
for i = 5 * count + 3, #ARGV do
  local cost, fits = tonumber(ARGV[i]), true
  for _, rule in ipairs(rules) do fits = fits and rule.used + taken + cost <= rule.capacity * (1 + 1e-12) end
  if fits then taken = taken + cost end
  verdicts[#verdicts + 1] = fits and '1' or '0'
end

local reply, changes, rest = {micros, table.concat(verdicts)}, {}, 1
for i, rule in ipairs(rules) do
  local state
  if rule.kind == 's' then
    local segments = rule.segments
    local newest = segments[#segments]
    if taken > 0 and newest and now - rule.mark < rule.length then
      newest[1], newest[2] = now, newest[2] + taken
    elseif taken > 0 then
      rule.mark, segments[#segments + 1] = now, {now, taken}
    end
    local words = {num(rule.mark)}
    for j, segment in ipairs(segments) do words[j + 1] = string.format('%.17g %.17g', segment[1], segment[2]) end
    state = table.concat(words, ' ')
  else
    state = string.format('%.17g %.17g', rule.mark, rule.used + taken)
    if rule.kind == 't' then rule.rest = (rule.used + taken) / rule.rate end
  end
  reply[i + 2], changes[2 * i - 1], changes[2 * i] = state, fields[i], state
  rest = math.max(rest, rule.rest)
end

if taken > 0 then redis.call('HSET', key, unpack(changes)) end
if taken > 0 or redis.call('PTTL', key) == -1 then keepFor(key, rest) end
return reply`)

/** A state is found by algorithm and window, so a new limit or a new order of limits keeps what is used. */
export const argumentsFor = (rules: ReadonlyArray<Rule>): ReadonlyArray<Argument> => [
  rules.length,
  ...rules.flatMap(({ algorithm, burst, limit, segments, window }, index) => {
    const twins = rules.slice(0, index).filter((rule) => rule.algorithm === algorithm && rule.window === window)
    return [`${algorithm as string}:${window}:${twins.length}`, limit, window, burst, segments]
  })
]

/** The states as the algorithms in memory hold them. `shift` moves Redis's times to the local clock. */
export const statesFrom = (rules: ReadonlyArray<Rule>, stored: ReadonlyArray<Argument>, shift: number): States =>
  rules.map(({ algorithm }, index) => {
    const [mark = 0, ...numbers] = String(stored[index]).split(" ").map(Number)
    if (algorithm === "fixedWindow") return { start: mark + shift, used: numbers[0] }
    if (algorithm === "tokenBucket") return { at: mark + shift, missing: numbers[0] }
    const older = []
    for (let i = 0; i < numbers.length; i += 2) older.push({ last: numbers[i]! + shift, used: numbers[i + 1] })
    const { last, used } = older.pop() ?? { last: -Infinity, used: 0 }
    return { first: mark + shift, last, used, older }
  })
