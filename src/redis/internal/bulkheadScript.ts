/** A bulkhead's leases in Lua. */
import { type Script, script } from "./script.ts"

// One sorted set: each lease, named "<units>:<id>", by its expiry; and "used", by minus the sum of their units.
// ARGV: "take", "renew", "return" or "read"; the limit in units; the lease's length; the leases.
// Renewing restores a lease that is gone, after a restart say, since its work is running all the same.
export const leases: Script = script(`
local key, action, limit, length = KEYS[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local score = redis.pcall('ZSCORE', key, 'used')
if type(score) == 'table' then redis.call('DEL', key) score = false end
local before = -(tonumber(score) or 0)
local used, granted = before, 1
local function units(lease) return tonumber(string.match(lease, '^%d+')) or 0 end
local function drop(lease) used = used - redis.call('ZREM', key, lease) * units(lease) end

for _, lease in ipairs(redis.call('ZRANGEBYSCORE', key, '(0', num(now))) do drop(lease) end
if redis.call('ZCOUNT', key, '(0', '+inf') == 0 then used = 0 end
for i = 5, #ARGV do
  local lease = ARGV[i]
  if action == 'return' then
    drop(lease)
  elseif action == 'renew' or used + units(lease) <= limit then
    used = used + redis.call('ZADD', key, num(now + length), lease) * units(lease)
    keepFor(key, length)
  else
    granted = 0
  end
end
if used <= 0 then redis.call('DEL', key) elseif used ~= before then redis.call('ZADD', key, num(-used), 'used') end
return {micros, granted, used}`)
