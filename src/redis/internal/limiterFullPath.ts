/** Any decision in Lua: the three algorithms of `algorithms/rateLimits.ts`, with refusals, refunds and debts. */

// A debt has a field of its own, since the processes of earlier releases could not read a longer state.
export const fullPath: string = `
local function partThatFits(permits, used, limit)
  return used + permits <= limit * (1 + 1e-12) and permits or math.max(0, limit - used)
end
local function repaid(debt, limit, window, mark, last, newest, older)
  local times, amounts, held = {}, {}, 0
  for at, permits in string.gmatch(string.format('%s %d %s', older, last, num(newest)), ' (%d+) (%S+)') do
    table.insert(times, tonumber(at))
    table.insert(amounts, tonumber(permits) or 0)
    held = held + amounts[#times]
  end
  while debt > 0 and times[1] + window <= micros do
    local at, back = table.remove(times, 1), table.remove(amounts, 1)
    held = #times == 0 and 0 or held - back
    local paid = partThatFits(debt, held, limit)
    if paid > 0 then
      mark, held, debt = at + window, held + paid, debt - paid
      table.insert(times, mark)
      table.insert(amounts, paid)
      local skipped = math.min(math.ceil(debt / limit) - 1, math.floor((micros - mark) / window))
      if skipped > 0 and held <= limit * (1 + 1e-12) then
        for j = 1, #times do times[j] = times[j] + skipped * window end
        mark, debt = times[#times], math.max(0, debt - skipped * limit)
      end
    end
  end
  last, newest = table.remove(times), table.remove(amounts)
  for j = 1, #times do times[j] = string.format(' %d %s', times[j], num(amounts[j])) end
  return debt, mark, last, newest, held - newest, table.concat(times)
end

local function any(key, given, fields, costs)
  local count, rules, room, roomAlone = #given, {}, math.huge, math.huge
  local refund, age = string.match(costs, '^(%S+) (%d+)$')
  refund = tonumber(refund)
  for i = 1, count do
    local field, kind, limit, window, extra = fields[2 * i - 1], unpack(given[i])
    local stored = read('HGET', key, field)
    local mark, text = string.match(stored or '', '^(%d+) (.*)$')
    local capacity, used, life = limit, 0, 0
    local oldDebt = text and kind ~= 't' and tonumber(call('HGET', key, 'debt:' .. field)) or 0
    local debt = oldDebt
    local last, newest, older, refill
    mark = tonumber(mark) or 0
    if kind == 'f' then
      local start = math.floor(micros - micros % window)
      if mark >= start then
        used = tonumber(text) or 0
      else
        life, debt = start + window - micros, math.max(0, debt - (math.floor((start - mark) / window + 0.5) - 1) * limit)
        used = partThatFits(debt, 0, limit)
        debt = debt - used
      end
      mark = start
    elseif kind == 't' then
      capacity = extra
      used = math.max(0, (tonumber(text) or 0) - math.max(0, micros - mark) * limit / window)
      refill = window / limit
      mark = micros
    else
      -- The sum of the older segments is stored, so that only those that have run out need reading.
      last, newest, used, older = string.match(text or '', '^(%d+) (%S+) (%S+)(.*)$')
      last, newest, used = tonumber(last) or 0, tonumber(newest) or 0, tonumber(used) or 0
      if debt > 0 and older then debt, mark, last, newest, used, older = repaid(debt, limit, window, mark, last, newest, older) end
      if last + window <= micros then newest, older = 0, '' end
      while true do
        local _, stop, at, permits = string.find(older, '^ (%d+) (%S+)')
        if not stop then used, older = 0, '' break end
        if at + window > micros then break end
        used, older = used - (tonumber(permits) or 0), string.sub(older, stop + 1)
      end
      used = used + newest
    end
    if refund and tonumber(age) < window then
      local takenAt = micros - age
      local due = (kind == 'f' and takenAt < mark) and 0 or refund
      due, debt = math.max(0, due - debt), math.max(0, debt - due)
      local back = due
      if kind == 's' and takenAt >= mark then
        back = math.min(due, newest)
        newest = newest - back
      elseif kind == 's' then
        -- The age lacks a round trip, so the permits may seem to have been taken just after their segment.
        back = nil
        older = string.gsub(older, ' (%d+) (%S+)', function(at, permits)
          if back or at + 100000 < takenAt then return end
          back = math.min(due, tonumber(permits) or 0)
          return ' ' .. at .. ' ' .. num((tonumber(permits) or 0) - back)
        end)
      end
      used = math.max(0, used - (back or 0))
    end
    room = math.min(room, capacity * (1 + 1e-12) - used - debt)
    roomAlone = math.min(roomAlone, (kind == 't' and used == 0 and math.max(1, capacity) or capacity) - used - debt)
    rules[i] = {field, mark, used, life, window, last, newest, older, refill, limit, debt, oldDebt}
  end

  local verdicts, taken, changed = '', 0, refund
  for sign, cost in string.gmatch(refund and '' or costs, '(!?)([^,]+)') do
    local forced, total = sign == '!', taken + cost
    changed = changed or forced
    if forced or total <= room or (taken == 0 and total <= roomAlone) then verdicts, taken = verdicts .. '1', total else verdicts = verdicts .. '0' end
  end
  changed = changed or taken > 0

  local states, lifetime, longestWindow = {}, 0, 0
  for i = 1, count do
    local field, mark, used, life, window, last, newest, older, refill, limit, debt, oldDebt = unpack(rules[i], 1, 12)
    local paid = refill and taken or partThatFits(debt + taken, used, limit)
    debt = debt + taken - paid
    local state
    if not last then
      state = string.format('%d %s', mark, num(used + paid))
    else
      if paid > 0 and micros - mark >= window / given[i][4] then
        if newest > 0 then older = string.format('%s %d %s', older, last, num(newest)) end
        mark, newest = micros, 0
      end
      life = mark + 2 * window - micros
      state = string.format('%d %d %s %s%s', mark, paid > 0 and micros or last, num(newest + paid), num(used - newest), older)
    end
    states[i] = debt == 0 and state or state .. ';' .. num(debt)
    if changed then call('HSET', key, field, state) end
    if changed and debt ~= oldDebt then
      if debt > 0 then call('HSET', key, 'debt:' .. field, num(debt)) else call('HDEL', key, 'debt:' .. field) end
    end
    if refill then
      life = (used + taken) * refill
    elseif not changed then
      life = 0
    elseif debt > 0 or oldDebt > 0 then
      -- The last payment is held for a window too, and a sliding window's calls may join its segment.
      life = (math.ceil(debt / limit) + 1) * window + (last and window / given[i][4] or mark - micros)
      if last then life = math.max(life, 2 * window) end
    end
    lifetime, longestWindow = math.max(lifetime, life), math.max(longestWindow, window)
  end

  if lifetime > 0 then keepFor(key, lifetime / 1000) end
  if taken == 0 and call('PTTL', key) == -1 then keepFor(key, longestWindow / 1000) end
  return verdicts, math.max(0, math.min(room - taken, 1e9)), table.concat(states, '|')
end
`
