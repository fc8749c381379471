/** A bulkhead's leases in Lua. */
import { type Script, script } from "./script.ts"

// One sorted set: each lease, named "<units>:<id>", by its expiry; and "used", by minus the sum of their units.
// ARGV: "take", "renew", "return" or "read"; the limit in units; the lease's length; the leases.
// Renewing restores a lease that is gone, after a restart say, since its work is running all the same.
export const leases: Script = script(
  ["number", "number"],
  `
local key, action, limit, length = KEYS[1], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local score = read('ZSCORE', key, 'used')
local before = -(tonumber(score) or 0)
local used, granted = before, 1
local function units(lease) return tonumber(string.match(lease, '^%d+')) or 0 end
local function drop(lease) used = used - call('ZREM', key, lease) * units(lease) end

for _, lease in ipairs(call('ZRANGEBYSCORE', key, '(0', num(now))) do drop(lease) end
if call('ZCOUNT', key, '(0', '+inf') == 0 then used = 0 end
for i = 4, #ARGV do
  local lease = ARGV[i]
  if action == 'return' then
    drop(lease)
  elseif action == 'renew' or used + units(lease) <= limit then
    used = used + call('ZADD', key, num(now + length), lease) * units(lease)
    keepFor(key, length)
  else
    granted = 0
  end
end
if used <= 0 then call('DEL', key) elseif used ~= before then call('ZADD', key, num(-used), 'used') end
return {granted, used}`
)
