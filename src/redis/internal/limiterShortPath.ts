/** The usual decision in Lua: one cost, which fits, under limits that have no debt. */

// Each algorithm takes a stored state and gives the next one, what is used with the cost, and the microseconds for which the
// key must live at least, if that may have changed. `usual` gives nothing, and changes nothing, for any other decision.
export const shortPath: string = `
local stamp = string.format('%d', micros)
local taking = {}

function taking.f(stored, cost, limit, window)
  local mark, used = string.match(stored, '^(%d+) (.*)$')
  local start = math.floor(micros - micros % window)
  if tonumber(mark) ~= start then
    if mark and tonumber(mark) > start then return end
    return string.format('%d %s', start, num(cost)), cost, start + window - micros
  end
  used = (tonumber(used) or 0) + cost
  return mark .. ' ' .. num(used), used, 0
end

function taking.t(stored, cost, limit, window)
  local mark, missing = string.match(stored, '^(%d+) (.*)$')
  local used = math.max(0, (tonumber(missing) or 0) - math.max(0, micros - (mark or 0)) * limit / window) + cost
  return stamp .. ' ' .. num(used), used, used * window / limit
end

function taking.s(stored, cost, limit, window, segments)
  local _, stop, first, last, newest, sum = string.find(stored, '^(%d+) (%d+) (%S+) (%S+)')
  if not stop or last + window <= micros then return stamp .. ' ' .. stamp .. ' ' .. num(cost) .. ' 0', cost, 2 * window end
  local held, amount, age = tonumber(sum) or 0, tonumber(newest) or 0, micros - first
  while true do
    local _, next, at, permits = string.find(stored, '^ (%d+) (%S+)', stop + 1)
    if not next then held, sum, stop = 0, '0', #stored break end
    if at + window > micros then break end
    held, sum, stop = held - (tonumber(permits) or 0), nil, next
  end
  local older, used = string.sub(stored, stop + 1), held + amount + cost
  if age < window / segments then
    return first .. ' ' .. stamp .. ' ' .. num(amount + cost) .. ' ' .. (sum or num(held)) .. older, used, 2 * window - age
  end
  if amount > 0 then older = older .. ' ' .. last .. ' ' .. newest end
  return stamp .. ' ' .. stamp .. ' ' .. num(cost) .. ' ' .. num(held + amount) .. older, used, 2 * window
end

local function usual(key, rules, fields, cost)
  local stored = redis.pcall('HMGET', key, unpack(fields))
  if stored.err then return end
  local reply, room, lifetime = {'1', 0, ''}, 1e9, 0
  for i = 1, #rules do
    local rule = rules[i]
    if stored[2 * i] then return end
    local state, used, life = taking[rule[1]](stored[2 * i - 1] or '', cost, rule[2], rule[3], rule[4])
    local left = state and (rule[1] == 't' and rule[4] or rule[2]) * (1 + 1e-12) - used
    if not (left and left >= 0) then return end
    reply[i + 2] = state
    if left < room then room = left end
    if life > lifetime then lifetime = life end
  end
  for i = 1, #rules do call('HSET', key, fields[2 * i - 1], reply[i + 2]) end
  if lifetime > 0 then keepFor(key, lifetime / 1000) end
  reply[2] = room
  return reply
end
`
