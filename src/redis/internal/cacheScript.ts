/** A cache's writes and loads in Lua. No large value passes through it. */
import { script, type Script } from "./script.ts"

/** A load that takes longer is not stored. */
const longestLoad = 15 * 60_000

// KEYS[1] holds the cache's generation, and an entry counts only while it has the same. So clearing is one DEL, with no
// scan, and the old entries run out by themselves. An entry, in KEYS[2], is "<generation> <fresh until> <ttl> <JSON>".
// In place of a long JSON it has "@<id>", and KEYS[3] has been set to "@<id> <JSON>". With another id there, it does not count.
// KEYS[4] holds a later "fresh until" from a sliding cache, which so need not write the value again.
// An operation's entry also has the generation of its key, in KEYS[6], so that one DEL removes those of all operations.
// KEYS[5] lists the loads under way, each with the generation that it began in. A load that is not listed when it ends has
// been overtaken by an invalidation. "until" says how long other processes wait for the load named in "owner". "waited" is "yes"
// once one has, and "vain" once that load has ended without a value: then nobody waits until a value is stored.
// ARGV: the action; the load; then for "claim" the wait, and for a write the ttl, the lifetime and the JSON.
// Returns 0 to go on, 2 to wait, or 3 if the load has been overtaken.
export const entries: Script = script(
  ["number"],
  `
local action, load, loads = ARGV[1], ARGV[2], KEYS[5]
if action == 'check' and load == '' then return {0} end
if action == 'remove' then
  call('DEL', unpack(KEYS, math.min(2, #KEYS)))
  return {0}
end
if action == 'release' or action == 'withdraw' then
  local last = read('HMGET', loads, 'owner', 'waited')
  call('HDEL', loads, load)
  if last[1] == load then
    call('HDEL', loads, 'owner', 'until', 'waited')
    if last[2] and action == 'release' then call('HSET', loads, 'waited', 'vain') end
  end
  return {0}
end
local function keepGeneration(millis)
  keepFor(KEYS[1], millis)
  if KEYS[6] then keepFor(KEYS[6], millis) end
end
if action == 'renew' then
  if call('PEXPIRE', KEYS[2], ARGV[4]) == 0 then return {0} end
  call('PEXPIRE', KEYS[3], ARGV[4])
  call('SET', KEYS[4], num(now + ARGV[3]), 'PX', ARGV[4])
  keepGeneration(tonumber(ARGV[4]))
  return {0}
end
local stored = call('MGET', KEYS[1], KEYS[6] or KEYS[1])
if not KEYS[6] then stored[2] = '' end
local generation = stored[1] and stored[2] and stored[1] .. stored[2]
if (action == 'check' or action == 'set') and load ~= '' and (read('HGET', loads, load) or '') ~= generation then
  call('HDEL', loads, load)
  if action == 'set' and string.sub(ARGV[5], 1, 1) == '@' then call('DEL', KEYS[3]) end
  return {3}
end
if action == 'check' then return {0} end
if not generation then
  if not stored[1] then call('SET', KEYS[1], num(micros)) end
  if not stored[2] then call('SET', KEYS[6], num(micros)) end
  generation = (stored[1] or num(micros)) .. (stored[2] or num(micros))
end
if action == 'claim' or action == 'insist' then
  local other = read('HMGET', loads, 'owner', 'until', 'waited')
  local running = other[1] and (tonumber(other[2]) or 0) > now and call('HGET', loads, other[1]) == generation
  if running and action == 'claim' and other[3] ~= 'vain' then
    call('HSET', loads, 'waited', 'yes')
    return {2}
  end
  call('HSET', loads, load, generation, 'owner', load, 'until', num(now + ARGV[3]))
  keepFor(loads, ${longestLoad})
  keepGeneration(${longestLoad})
  return {0}
end
call('SET', KEYS[2], generation .. ' ' .. num(now + ARGV[3]) .. ' ' .. ARGV[3] .. ' ' .. ARGV[5], 'PX', ARGV[4])
keepGeneration(tonumber(ARGV[4]))
call('DEL', KEYS[4], loads)
if string.sub(ARGV[5], 1, 1) ~= '@' then call('DEL', KEYS[3]) end
return {0}`
)

export const answers = { goOn: 0, wait: 2, overtaken: 3 } as const

export interface StoredEntry {
  /** On Redis's clock. */
  readonly freshUntil: number
  readonly ttl: number
  readonly json: string
}

/** From the values of the script's keys, without that of the loads. */
export const entryFrom = (values: ReadonlyArray<string>): StoredEntry | undefined => {
  const [ofCache, entry = "", apart = "", renewed, ofKey] = values
  const [head, generation, until, ttl] = /^(\d+) (\S+) (\S+) /.exec(entry.slice(0, 200)) ?? []
  if (head === undefined || ofCache === "" || ofKey === "" || generation !== ofCache + (ofKey ?? "")) return undefined
  const [rest, freshUntil] = [entry.slice(head.length), Math.max(Number(until), Number(renewed) || 0)]
  const isApart = rest.startsWith("@")
  if (Number.isNaN(freshUntil + Number(ttl)) || (isApart && !apart.startsWith(`${rest} `))) return undefined
  return { freshUntil, ttl: Number(ttl), json: isApart ? apart.slice(rest.length + 1) : rest }
}
