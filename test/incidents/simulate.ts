/** Sends traffic through a contender to a server in trouble, on virtual time. Runs must not overlap. */
import type { Contender, Send } from "./contenders.ts"
import { type Call, type Figures, figuresOf } from "./figures.ts"
import type { Incident } from "./incidents.ts"
import { makeLuck, withSeededRandom } from "./luck.ts"
import { isDuring, routeOf } from "./servers.ts"
import { timelineOf } from "./timeline.ts"
import { startTraffic, type Traffic } from "./traffic.ts"

/** A client that holds a call for this long after the last arrival would hold it for ever. */
const stuckMillis = 24 * 3_600_000

const callsOf = async (incident: Incident, traffic: Traffic, contender: Contender, seed: number) => {
  const { end, start, until } = timelineOf(incident, traffic)
  const luck = makeLuck(seed)
  const calls: Array<Call> = []
  let fault: Error | undefined

  const play: Parameters<Contender["run"]>[0] = (time, finish, makeClient) => {
    const abandon = (error: Error) => {
      fault ??= error
      finish()
    }
    const scene = { time, luck, rate: traffic.rate, start, end }
    const server = incident.server(scene)
    const send: Send = (url, answer) => {
      const call = Number(url.slice(url.lastIndexOf("=") + 1))
      server({ call, number: calls[call]!.attempts++, answer })
    }
    const clients = Array.from({ length: traffic.processes }, () => makeClient(send))
    const makeCall = (index: number, done: () => void) => {
      const call: Call = { arrival: time.now, attempts: 0, millis: 0, succeeded: false }
      calls[index] = call
      const client = clients[Math.floor(clients.length * luck("process", index))]!
      client(`http://api.test/route${routeOf(luck, index)}?call=${index}`, (outcome) => {
        if (outcome instanceof Error) return abandon(outcome)
        call.succeeded = outcome
        call.millis = time.now - call.arrival
        done()
      })
    }
    const isInBurst = (call: number) => isDuring(scene) && incident.isInBurst?.(call) === true
    time.after(until + stuckMillis, () => abandon(new Error(`${contender.name} never ended a call`)))
    startTraffic(traffic, { time, luck, until, isInBurst, makeCall }, finish)
  }

  await withSeededRandom(luck, () => contender.run(play))
  if (fault !== undefined) throw fault
  return calls
}

/** The figures of one run, or of several together, with the seeds from `seed` on. */
export const simulate = async (
  incident: Incident,
  traffic: Traffic,
  contender: Contender,
  seed = 1,
  runs = 1
): Promise<Figures> => {
  const calls = []
  for (let run = 0; run < runs; run++) calls.push(await callsOf(incident, traffic, contender, seed + run))
  return figuresOf(calls, timelineOf(incident, traffic), traffic.loop !== undefined)
}

/** How many runs it takes for about this many calls to count. */
export const runsFor = (incident: Incident, traffic: Traffic, calls: number): number => {
  const { counted, start } = timelineOf(incident, traffic)
  return Math.ceil(calls / (traffic.loop?.jobs ?? (traffic.rate * (counted - start)) / 1000))
}
