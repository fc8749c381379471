/** The three algorithms of `algorithms/rateLimits.ts` in Lua, and the way back from their stored states. */
import type { Rule, States } from "../../algorithms/limitStates.ts"
import { type Argument, type Script, script } from "./script.ts"

// ARGV: the number of rules; for each its field, limit, window, and burst or segments; then one cost for each decision.
// A cost after a "!" is taken even into debt. A refund stands alone, as "<permits> <microseconds since they were taken>".
// Returns a 1 or 0 for each decision, as one text; whole permits that are surely left; and each rule's state. Times are
// whole microseconds, which Lua writes far more quickly than fractions.
// A key lives until each bucket is full again. A window renews its lifetime only when it enters a new period.
export const decide: Script = script(
  [/^[01]*$/, "number", /^\d+ \S/],
  `
local key, count = KEYS[1], tonumber(ARGV[1])
local rules, room, roomAlone = {}, math.huge, math.huge
local refund, age = string.match(ARGV[4 * count + 2], '^(%S+) (%d+)$')
refund = tonumber(refund)
for i = 1, count do
  local field, limit, window, extra = ARGV[4 * i - 2], tonumber(ARGV[4 * i - 1]), ARGV[4 * i] * 1000, ARGV[4 * i + 1]
  local stored = read('HGET', key, field)
  local mark, text = string.match(stored or '', '^(%d+) (.*)$')
  local kind, capacity, used, life = string.sub(field, 1, 1), limit, 0, 0
  local last, newest, older, refill
  mark = tonumber(mark) or 0
  if kind == 'f' then
    local start = math.floor(micros - micros % window)
    if mark >= start then used = tonumber(text) or 0 else life = start + window - micros end
    mark = start
  elseif kind == 't' then
    capacity = tonumber(extra)
    used = math.max(0, (tonumber(text) or 0) - math.max(0, micros - mark) * limit / window)
    refill = window / limit
    mark = micros
  else
    -- The sum of the older segments is stored, so that only those that have run out need reading.
    last, newest, used, older = string.match(text or '', '^(%d+) (%S+) (%S+)(.*)$')
    last, newest, used = tonumber(last) or 0, tonumber(newest) or 0, tonumber(used) or 0
    if last + window <= micros then newest, older = 0, '' end
    while true do
      local _, stop, at, permits = string.find(older, '^ (%d+) (%S+)')
      if not stop then used, older = 0, '' break end
      if at + window > micros then break end
      used, older = used - (tonumber(permits) or 0), string.sub(older, stop + 1)
    end
    if micros - mark >= window / extra then life = window + window / extra end
    used = used + newest
  end
  if refund and tonumber(age) < window then
    local takenAt, back = micros - age, refund
    if kind == 'f' and takenAt < mark then
      back = 0
    elseif kind == 's' and takenAt >= mark then
      back = math.min(refund, newest)
      newest = newest - back
    elseif kind == 's' then
      -- The age lacks a round trip, so the permits may seem to have been taken just after their segment.
      back = nil
      older = string.gsub(older, ' (%d+) (%S+)', function(at, permits)
        if back or at + 100000 < takenAt then return end
        back = math.min(refund, tonumber(permits) or 0)
        return ' ' .. at .. ' ' .. num((tonumber(permits) or 0) - back)
      end)
    end
    used = math.max(0, used - (back or 0))
  end
  room = math.min(room, capacity * (1 + 1e-12) - used)
  roomAlone = math.min(roomAlone, (kind == 't' and used == 0 and math.max(1, capacity) or capacity) - used)
  rules[i] = {field, mark, used, life, window, last, newest, older, refill}
end

local verdicts, taken = '', 0
for i = 4 * count + 2, refund and 0 or #ARGV do
  local forced = string.byte(ARGV[i]) == 33
  local total = taken + (forced and string.sub(ARGV[i], 2) or ARGV[i])
  if forced or total <= room or (taken == 0 and total <= roomAlone) then verdicts, taken = verdicts .. '1', total else verdicts = verdicts .. '0' end
end

local reply, lifetime, longestWindow = {verdicts, math.max(0, math.min(room - taken, 1e9))}, 0, 0
for i = 1, count do
  local field, mark, used, life, window, last, newest, older, refill = unpack(rules[i], 1, 9)
  if not last then
    reply[i + 2] = string.format('%d %s', mark, num(used + taken))
  else
    if taken > 0 and life > 0 then
      if newest > 0 then older = string.format('%s %d %s', older, last, num(newest)) end
      mark, newest = micros, 0
    end
    reply[i + 2] = string.format('%d %d %s %s%s', mark, taken > 0 and micros or last, num(newest + taken), num(used - newest), older)
  end
  if taken > 0 or refund then call('HSET', key, field, reply[i + 2]) end
  if refill then life = (used + taken) * refill elseif taken == 0 and not refund then life = 0 end
  lifetime, longestWindow = math.max(lifetime, life), math.max(longestWindow, window)
end

if lifetime > 0 then keepFor(key, lifetime / 1000) end
if taken == 0 and call('PTTL', key) == -1 then keepFor(key, longestWindow / 1000) end
return reply`
)

export const resetLimits: Script = script(["number"], `return {call('DEL', KEYS[1])}`)

/** A state is found by algorithm and window, so a new limit or a new order of limits keeps what is used. */
export const argumentsFor = (rules: ReadonlyArray<Rule>): ReadonlyArray<Argument> =>
  [
    rules.length,
    ...rules.flatMap(({ algorithm, burst, limit, segments, window }, index) => {
      const twins = rules.slice(0, index).filter((rule) => rule.algorithm === algorithm && rule.window === window)
      return [
        `${algorithm as string}:${window}:${twins.length}`,
        limit,
        window,
        algorithm === "tokenBucket" ? burst : segments
      ]
    })
  ].map(String)

/** The states as the algorithms in memory hold them. Redis's time `micros` is `time` on the local clock. */
export const statesFrom = (
  rules: ReadonlyArray<Rule>,
  stored: ReadonlyArray<Argument>,
  micros: number,
  time: number
): States =>
  rules.map(({ algorithm }, index) => {
    const words = String(stored[index]).split(" ")
    const timeAt = (word: number): number => time + (Number(words[word]) - micros) / 1000
    if (algorithm === "fixedWindow") return { start: timeAt(0), used: Number(words[1]) }
    if (algorithm === "tokenBucket") return { at: timeAt(0), missing: Number(words[1]) }
    const older = []
    for (let word = 4; word < words.length; word += 2)
      older.push({ last: timeAt(word), used: Number(words[word + 1]) || 0 })
    return { first: timeAt(0), last: timeAt(1), used: Number(words[2]), older }
  })
