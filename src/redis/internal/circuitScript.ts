/** The fleet's circuit in Lua. */
import type { CircuitState } from "../../kernel/call/events.ts"
import { type CircuitSettings, defaultProbeTimeout } from "../../strategies/circuitBreaker/store.ts"
import { type Argument, type Reply, type Script, script } from "./script.ts"

// One hash: the circuit's own fields, "r:<process>" for each process's report, and "p:<id>" for each running probe.
// `epoch` names the current state, so that a report or a verdict about an earlier one is dropped.
export const circuit: Script = script(
  [/^(Closed|Open|HalfOpen|Isolated)$/, /^\d+$/, "number", "number", "number", "number"],
  `
local key, action, known, id, report = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local breakFor, lease, keep, probes = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])
local minimum, failureRatio, slowRatio, streak = tonumber(ARGV[9]), tonumber(ARGV[10]), tonumber(ARGV[11]), tonumber(ARGV[12])
local sampling, probeFailures = tonumber(ARGV[13]), tonumber(ARGV[14])

local stored = read('HMGET', key, 'state', 'epoch', 'until', 'passed', 'failedProbes')
local state, epoch = stored[1] or 'Closed', stored[2] or '0'
local ends, passed, failedProbes = tonumber(stored[3]) or 0, tonumber(stored[4]) or 0, tonumber(stored[5]) or 0
local current, granted = known == epoch or known == '*', 0

local function enter(next)
  state, epoch, passed = next, num(math.max(micros, (tonumber(epoch) or 0) + 1)), 0
  ends = next == 'Open' and now + breakFor or 0
  if next == 'Closed' then failedProbes = 0 end
  call('DEL', key)
  call('HSET', key, 'state', state, 'epoch', epoch, 'until', num(ends), 'failedProbes', failedProbes)
  if next ~= 'Isolated' then keepFor(key, math.max(0, ends - now) + keep) end
end

-- The live fields of one kind, each as its numbers after the expiry. The others are removed.
local function live(kind)
  local all, found = call('HGETALL', key), {}
  for i = 1, #all, 2 do
    if string.sub(all[i], 1, 2) == kind then
      local numbers = {}
      for word in string.gmatch(all[i + 1], '%S+') do numbers[#numbers + 1] = tonumber(word) end
      if table.remove(numbers, 1) > now then found[all[i]] = numbers else call('HDEL', key, all[i]) end
    end
  end
  return found
end

-- Most of the processes that made calls must be failing, and their calls together must meet the rule. A stray failure
-- is a streak too, so only a process that has its share of the whole streak counts as failing.
local function trips()
  local reports, processes, failing, calls, failures, slow, inARow = live('r:'), 0, 0, 0, 0, 0, 0
  for _ in pairs(reports) do processes = processes + 1 end
  for _, r in pairs(reports) do
    calls, failures, slow, inARow = calls + r[1], failures + r[2], slow + r[3], inARow + r[4]
    local byStreak = streak > 0 and r[4] * processes >= streak
    if r[2] / r[1] >= failureRatio or r[3] / r[1] >= slowRatio or byStreak then failing = failing + 1 end
  end
  local byRatio = calls >= minimum and (failures / calls >= failureRatio or slow / calls >= slowRatio)
  return 2 * failing > processes and (byRatio or (streak > 0 and inARow >= streak))
end

if action == 'close' or (action == 'isolate' and state ~= 'Isolated') then
  enter(action == 'close' and 'Closed' or 'Isolated')
elseif action == 'open' and state ~= 'Isolated' then
  enter('Open')
  call('HSET', key, 'byHand', 1)
elseif action == 'recover' and (state == 'Open' or state == 'HalfOpen') and not call('HGET', key, 'byHand') then
  enter('Closed')
elseif action == 'report' and state == 'Closed' and current then
  if report == '' then
    call('HDEL', key, 'r:' .. id)
  else
    local new = call('HSET', key, 'r:' .. id, num(now + sampling) .. ' ' .. report) == 1
    keepFor(key, keep)
    if (new or breakFor >= 0) and trips() and breakFor >= 0 then enter('Open') end
  end
elseif action == 'probe' and state == 'Open' and ends <= now then
  enter('HalfOpen')
end

local free = 0
if state == 'HalfOpen' then
  local running, mine = live('p:'), 'p:' .. id
  free = math.max(probes - passed, 1)
  for _ in pairs(running) do free = free - 1 end
  if (action == 'probe' and free > 0) or (action == 'renew' and running[mine]) then
    if action == 'probe' then granted, free = 1, free - 1 end
    call('HSET', key, mine, num(now + lease))
    keepFor(key, keep)
  elseif action == 'fail' and running[mine] and call('HINCRBY', key, 'failed', 1) > probeFailures then
    failedProbes = failedProbes + 1
    enter('Open')
  elseif (action == 'pass' and (running[mine] or known == epoch)) or (action == 'fail' and running[mine]) then
    call('HDEL', key, mine)
    if call('HINCRBY', key, 'passed', 1) >= probes then enter('Closed') end
  elseif action == 'free' then
    free = free + call('HDEL', key, mine)
  end
end
if state ~= 'Isolated' and call('PTTL', key) == -1 then keepFor(key, math.max(0, ends - now) + keep) end
return {state, epoch, num(math.max(0, ends - now)), failedProbes, free, granted}`
)

export interface Command {
  readonly action:
    | "read"
    | "report"
    | "probe"
    | "renew"
    | "pass"
    | "fail"
    | "free"
    | "recover"
    | "open"
    | "isolate"
    | "close"
  /** The probe, or the process that reports. */
  readonly id?: string
  /** Calls, failures, slow calls and failures in a row. */
  readonly report?: string
  /** The break, should this open the circuit. A report without one cannot. */
  readonly breakFor?: number | undefined
  readonly lease?: number
}

/** No ratio reaches it. */
const never = 2

/** Lua cannot read "Infinity". */
const longest = 1e15

/** How long the hash outlives its last change, or its break. */
export const keptFor = (rule: CircuitSettings): number =>
  rule.samplingDuration + (rule.probeTimeout ?? defaultProbeTimeout)

export const argumentsFor = (
  command: Command,
  epoch: string | undefined,
  rule: CircuitSettings
): ReadonlyArray<Argument> => [
  command.action,
  epoch ?? "*",
  command.id ?? "",
  command.report ?? "",
  Math.min(command.breakFor ?? -1, longest),
  command.lease ?? 0,
  keptFor(rule),
  rule.probes,
  rule.minimumThroughput,
  rule.failureRatio ?? never,
  rule.slowCall?.ratio ?? never,
  rule.consecutiveFailures ?? Number(rule.byEvidence),
  rule.samplingDuration,
  rule.probeFailures ?? 0
]

export interface FleetCircuit {
  readonly state: CircuitState
  /** `"0"` while nothing is stored. */
  readonly epoch: string
  readonly breakLeft: number
  readonly failedProbes: number
  readonly freeProbes: number
  /** Whether the command got a probe slot. */
  readonly granted: boolean
}

export const circuitFrom = ([, state, epoch, breakLeft, failedProbes, freeProbes, granted]: Reply): FleetCircuit => ({
  state: state as CircuitState,
  epoch: String(epoch),
  breakLeft: Number(breakLeft),
  failedProbes: Number(failedProbes),
  freeProbes: Number(freeProbes),
  granted: granted === 1
})
