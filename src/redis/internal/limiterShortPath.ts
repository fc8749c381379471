/** The usual decision in Lua: one cost, which fits, under limits that have no debt. */

// Each algorithm takes a stored state and gives the next one, what is used with the cost, and the microseconds for which the
// key must live, or 0 if that has not changed. `usual` gives nothing, and changes nothing, for any other decision.
export const shortPath: string = `
local find, tonumber, send, stamp = string.find, tonumber, redis.pcall, string.format('%d', micros)

local function fixedWindow(stored, cost, window)
  local _, _, mark, used = find(stored, '^(%d+) (.*)')
  local start, began = math.floor(micros - micros % window), tonumber(mark) or 0
  if began < start then return string.format('%d %s', start, num(cost)), cost, start + window - micros end
  used = (tonumber(used) or 0) + cost
  return mark .. ' ' .. num(used), used, 0
end

local function tokenBucket(stored, cost, refill)
  local _, _, mark, missing = find(stored, '^(%d+) (.*)')
  local used = math.max(0, (tonumber(missing) or 0) - math.max(0, micros - (mark or 0)) / refill) + cost
  return stamp .. ' ' .. num(used), used, used * refill
end

local function slidingWindow(stored, cost, window, segments)
  local _, stop, first, last, newest, sum, oldest = find(stored, '^(%d+) (%d+) (%S+) (%S+) ?(%d*)')
  local age = stop and micros - first
  if not stop or (age >= window and last + window <= micros) then
    return stamp .. ' ' .. stamp .. ' ' .. num(cost) .. ' 0', cost, 2 * window
  end
  local amount, held, older = tonumber(newest) or 0, tonumber(sum) or 0, string.sub(stored, stop - #oldest)
  while oldest ~= '' and oldest + window <= micros do
    local _, stop, permits, next = find(older, '^ %d+ (%S+) ?(%d*)')
    held, sum, oldest = held - (tonumber(permits) or 0), nil, next or ''
    older = oldest ~= '' and string.sub(older, stop - #oldest)
  end
  if oldest == '' then held, sum, older = 0, '0', '' end
  local used = held + amount + cost
  if age < window / segments then
    return first .. ' ' .. stamp .. ' ' .. num(amount + cost) .. ' ' .. (sum or num(held)) .. older, used, window
  end
  if amount > 0 then older = older .. ' ' .. last .. ' ' .. newest end
  return stamp .. ' ' .. stamp .. ' ' .. num(cost) .. ' ' .. num(held + amount) .. older, used, 2 * window
end

local function usual(key, rules, fields, cost)
  local stored = send('HMGET', key, unpack(fields))
  if stored.err then return end
  local room, lifetime, spare = 1e9, 0, 0
  for i = 1, #rules do
    if stored[2 * i] then return end
    local rule, state, used, life = rules[i], stored[2 * i - 1] or '', 0, 0
    local kind, capacity, window = rule[1], rule[2], rule[3]
    if kind == 's' then
      state, used, life = slidingWindow(state, cost, window, rule[4])
    elseif kind == 'f' then
      state, used, life = fixedWindow(state, cost, window)
    else
      -- A bucket needs its key a little longer with each call, so it is given more than that.
      state, used, life = tokenBucket(state, cost, window / capacity)
      capacity, spare = rule[4], window / 2
    end
    local left = capacity * (1 + 1e-12) - used
    if not (left >= 0) then return end
    if left < room then room = left end
    if life > lifetime then lifetime = life end
    stored[2 * i - 1] = state
  end
  local states
  for i = 1, 2 * #rules, 2 do
    checked(send('HSET', key, fields[i], stored[i]), 'HSET')
    states = states and states .. '|' .. stored[i] or stored[i]
  end
  if lifetime > 0 and checked(send('PTTL', key), 'PTTL') < lifetime / 1000 then
    call('PEXPIRE', key, num(math.min(math.ceil((lifetime + spare) / 1000), 1e15)))
  end
  return '1', room, states
end
`
