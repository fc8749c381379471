/** A cache's entries in Lua. */
import { script, type Script } from "./script.ts"

/** A load that takes longer is not stored. */
const longestLoad = 15 * 60_000

// KEYS[1] holds the cache's generation, and an entry counts only while it has the same. So clearing is one DEL, with no
// scan, and the old entries run out by themselves. An entry is "<generation> <fresh until> <ttl> <JSON>".
// An operation's entry also has the generation of its key, in KEYS[4], so that one DEL removes those of all operations.
// KEYS[3] lists the loads under way, each with the generation that it began in. A load that is not listed when it ends has
// been overtaken by an invalidation. "until" says how long other processes wait for the load named in "owner". "waited" is "yes"
// once one has, and "vain" once that load has ended without a value: then nobody waits until a value is stored.
// ARGV: the action; the load; then for "claim" the wait, and for a write the ttl, the lifetime and the JSON.
// Returns 0 for no entry, 1 for an entry, 2 to wait, or 3 if the load has been overtaken; then the entry's time left, its
// ttl and its JSON.
export const entries: Script = script(
  ["number", "number", "number", /^/],
  `
local action, load, loads = ARGV[1], ARGV[2], KEYS[3]
local function status(code) return {code, 0, 0, ''} end
if action == 'remove' then return status(call('DEL', unpack(KEYS, math.min(2, #KEYS)))) end
if action == 'release' then
  local last = read('HMGET', loads, 'owner', 'waited')
  local removed = call('HDEL', loads, load)
  if last[1] == load then
    call('HDEL', loads, 'owner', 'until')
    if last[2] then call('HSET', loads, 'waited', 'vain') end
  end
  return status(removed)
end
local stored = call('MGET', KEYS[1], KEYS[2], KEYS[4] or KEYS[1])
if not KEYS[4] then stored[3] = '' end
local generation = stored[1] and stored[3] and stored[1] .. stored[3]
local function keepGeneration(millis)
  keepFor(KEYS[1], millis)
  if KEYS[4] then keepFor(KEYS[4], millis) end
end
local own, expires, ttl, json = string.match(stored[2] or '', '^(%d+) (%S+) (%S+) (.*)$')
local present = own ~= nil and own == generation and tonumber(expires) ~= nil and tonumber(ttl) ~= nil
if present and (action == 'get' or (action == 'claim' and expires - now > 0)) then
  return {1, num(expires - now), ttl, json}
end
if (action == 'get' or action == 'set') and load ~= '' and (read('HGET', loads, load) or '') ~= generation then
  call('HDEL', loads, load)
  return status(3)
end
if action == 'get' or (action == 'renew' and not present) then return status(0) end
if not generation then
  if not stored[1] then call('SET', KEYS[1], num(micros)) end
  if not stored[3] then call('SET', KEYS[4], num(micros)) end
  generation = (stored[1] or num(micros)) .. (stored[3] or num(micros))
end
if action == 'claim' or action == 'insist' then
  local other = read('HMGET', loads, 'owner', 'until', 'waited')
  local running = other[1] and (tonumber(other[2]) or 0) > now and call('HGET', loads, other[1]) == generation
  if running and action == 'claim' and other[3] ~= 'vain' then
    call('HSET', loads, 'waited', 'yes')
    return status(2)
  end
  call('HSET', loads, load, generation, 'owner', load, 'until', num(now + ARGV[3]))
  keepFor(loads, ${longestLoad})
  keepGeneration(${longestLoad})
  return status(0)
end
local value = action == 'renew' and json or ARGV[5]
call('SET', KEYS[2], table.concat({generation, num(now + ARGV[3]), ARGV[3], value}, ' '), 'PX', ARGV[4])
keepGeneration(tonumber(ARGV[4]))
if action == 'set' then call('DEL', loads) end
return status(1)`
)
