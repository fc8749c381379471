/** Pools of modelled replicas, and the ways of choosing among them that the balancer is measured against. */
import { Clock, Effect, Exit, Fiber, Random } from "effect"
import { Balancer, Pipeline, Timeout } from "effect-resilience"
import { VirtualTime } from "../../../src/testing/internal/virtualTime.ts"

type Fault = "refuses" | "fails" | "hangs" | "revoked" | "asksToWait"

export interface Replica {
  readonly workers?: number
  readonly slowdown?: number
  readonly errorRate?: number
  readonly tier?: number
  readonly fault?: Fault
  /** When the fault begins and ends, in seconds. */
  readonly during?: readonly [number, number]
}

export interface Pool {
  readonly replicas: ReadonlyArray<Replica>
  /** Calls a second. By default they keep half of the workers busy. */
  readonly rate?: number
  readonly seconds?: number
  readonly spread?: number
}

const median = 50
const timeout = 2000
const five = (first: Replica, others: Replica = {}) => [first, others, others, others, others]
const brief = [20, 25] as const

export const pools = {
  Healthy: { replicas: five({}) },
  "One is ten times slower": { replicas: five({ slowdown: 10 }) },
  "One is three times slower, 5 calls a second": { replicas: five({ slowdown: 3 }), rate: 5, seconds: 600 },
  "2, 4, 8 and 16 workers": { replicas: [2, 4, 8, 16].map((workers) => ({ workers })) },
  "Two of four are half as fast, 85% busy": { replicas: [{ slowdown: 2 }, { slowdown: 2 }, {}, {}], rate: 380 },
  "One refuses connections": { replicas: five({ fault: "refuses" }) },
  "One fails at once": { replicas: five({ fault: "fails" }) },
  "One hangs": { replicas: five({ fault: "hangs" }) },
  "One hangs, 5 calls a second": { replicas: five({ fault: "hangs" }), rate: 5, seconds: 600 },
  "One fails a third of its calls": { replicas: five({ errorRate: 1 / 3 }) },
  "Four of five fail at once": { replicas: five({}, { fault: "fails" }), rate: 50 },
  "Two of three fail 30%, and all are needed": { replicas: [{ errorRate: 0.3 }, { errorRate: 0.3 }, {}], rate: 250 },
  "One of two is gone for 2 s, and both are needed": {
    replicas: [{ fault: "refuses", during: [10, 12] }, {}],
    rate: 220
  },
  "All fail a fifth": { replicas: five({ errorRate: 0.2 }, { errorRate: 0.2 }) },
  "All are down for 5 s": { replicas: five({ fault: "fails", during: brief }, { fault: "fails", during: brief }) },
  "All hang for 5 s": { replicas: five({ fault: "hangs", during: brief }, { fault: "hangs", during: brief }) },
  "One of three keys is revoked": { replicas: [{ fault: "revoked" }, {}, {}], rate: 20 },
  "The first tier asks for 20 s": { replicas: [{ fault: "asksToWait", during: [10, 30] }, { tier: 1 }], rate: 50 }
} satisfies Record<string, Pool>

type Call = (index: number) => Effect.Effect<unknown, unknown>
export type Contender = (pool: Pool, call: Call) => Effect.Effect<Effect.Effect<unknown, unknown>>

export const ours: Contender = ({ replicas }, call) =>
  Effect.gen(function* () {
    const targets = replicas.map(({ tier }, value) => ({ name: `r${value}`, value, tier }))
    const balancer = yield* Balancer.make({ targets })
    return balancer.use(call).pipe(yield* Pipeline.make("pool", [Timeout.make(timeout), balancer]))
  })

interface Peer {
  readonly index: number
  inFlight: number
  cost: number
  costAt: number
  ejectedUntil: number
}

/** With `ejects`, one failure takes a replica out for 10 s and a refused connection moves on, as by nginx's defaults. */
const peer =
  (pick: (peers: Array<Peer>, turn: number, random: number, time: number) => Peer, ejects: boolean): Contender =>
  ({ replicas }, call) =>
    Effect.sync(() => {
      const peers = replicas.map((_, index) => ({ index, inFlight: 0, cost: median, costAt: 0, ejectedUntil: 0 }))
      let turn = 0
      const send: Effect.Effect<unknown, unknown> = Effect.gen(function* () {
        const start = yield* Clock.currentTimeMillis
        const live = peers.filter(({ ejectedUntil }) => ejectedUntil <= start)
        const chosen = pick(live.length > 0 ? live : peers, turn++, yield* Random.next, start)
        chosen.inFlight++
        const exit = yield* Effect.exit(Effect.timeout(call(chosen.index), timeout))
        const time = yield* Clock.currentTimeMillis
        const kept = Math.exp((chosen.costAt - time) / 10_000)
        chosen.cost = Math.max(time - start, chosen.cost * kept + (time - start) * (1 - kept))
        chosen.costAt = time
        chosen.inFlight--
        if (!ejects || Exit.isSuccess(exit)) return yield* exit
        chosen.ejectedUntil = time + 10_000
        return yield* replicas[chosen.index]!.fault === "refuses" && live.length > 1 ? send : exit
      })
      return send
    })

const inTurn = (peers: Array<Peer>, turn: number) => peers[turn % peers.length]!

const leastBusy = (peers: Array<Peer>, turn: number) => {
  const least = Math.min(...peers.map(({ inFlight }) => inFlight))
  return inTurn(
    peers.filter(({ inFlight }) => inFlight === least),
    turn
  )
}

/** The cheaper of two random replicas. A cost jumps to a slow answer, and decays over 10 s. */
const peakEwma = (peers: Array<Peer>, turn: number, random: number, time: number) => {
  const first = Math.floor(random * peers.length)
  const [a, b] = [peers[first]!, peers[(first + 1 + (turn % Math.max(1, peers.length - 1))) % peers.length]!]
  const load = ({ cost, costAt, inFlight }: Peer) => cost * Math.exp((costAt - time) / 10_000) * (inFlight + 1)
  return load(a) <= load(b) ? a : b
}

export const contenders = {
  "Round robin": peer(inTurn, false),
  "Least connections": peer(leastBusy, false),
  "Peak EWMA": peer(peakEwma, false),
  "Round robin, ejecting": peer(inTurn, true),
  "Least connections, ejecting": peer(leastBusy, true),
  Ours: ours
}

const errors = {
  refuses: { code: "ECONNREFUSED" },
  fails: { status: 500 },
  revoked: { status: 401 }
}

/** A replica goes on with work that its caller has given up. */
const serve = (time: VirtualTime, replica: Replica, spread: number, random: () => number) => {
  const { during: [from, to] = [0, Infinity], errorRate = 0, fault, slowdown = 1, workers = 8 } = replica
  const freeAt = Array.from({ length: workers }, () => 0)
  return Effect.suspend((): Effect.Effect<unknown, unknown> => {
    if (fault !== undefined && time.now >= 1000 * from && time.now < 1000 * to) {
      if (fault === "hangs") return Effect.never
      const error = fault === "asksToWait" ? { status: 429, retryAfter: to - time.now / 1000 } : errors[fault]
      return Effect.delay(Effect.fail(error), 1)
    }
    const normal = Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())
    const worker = freeAt.indexOf(Math.min(...freeAt))
    const end = (freeAt[worker] = Math.max(time.now, freeAt[worker]!) + median * slowdown * Math.exp(spread * normal))
    return Effect.delay(random() < errorRate ? Effect.fail(errors.fails) : Effect.void, end - time.now)
  })
}

export const run = (pool: Pool, contender: Contender, seed: number) => {
  const { replicas, seconds = 60, spread = 0.35 } = pool
  const workers = replicas.reduce((sum, replica) => sum + (replica.workers ?? 8), 0)
  const rate = pool.rate ?? (500 * workers) / (median * Math.exp(spread ** 2 / 2))
  const time = new VirtualTime()
  const calls: Array<{ at: number; millis: number; ok: boolean }> = []
  const requests: Array<{ at: number; index: number }> = []
  const stream = (use: string) =>
    Effect.map(Random.withSeed(Effect.service(Random.Random), `${use} ${seed}`), (own) => () => own.nextDoubleUnsafe())
  const traffic = Effect.gen(function* () {
    const [arrivals, work] = [yield* stream("arrivals"), yield* stream("work")]
    const servers = replicas.map((replica) => serve(time, replica, spread, work))
    const send = yield* contender(pool, (index) => (requests.push({ at: time.now, index }), servers[index]!))
    const fibers = []
    while (time.now < 1000 * seconds) {
      const at = time.now
      const noted = Effect.map(Effect.isSuccess(send), (ok) => calls.push({ at, millis: time.now - at, ok }))
      fibers.push(yield* Effect.forkChild(noted))
      yield* Effect.sleep((-Math.log(1 - arrivals()) * 1000) / rate)
    }
    yield* Fiber.awaitAll(fibers)
    return (from = 0, to = Infinity) => {
      const within = ({ at }: { at: number }) => at >= 1000 * from && at < 1000 * to
      const own = calls.filter(within)
      const times = own.flatMap(({ millis, ok }) => (ok ? millis : [])).toSorted((a, b) => a - b)
      return {
        succeeded: times.length / own.length,
        /** Of the successes. */
        p99: times[Math.ceil(0.99 * times.length) - 1] ?? NaN,
        /** The first replica's requests for each call. */
        first: requests.filter((request) => request.index === 0 && within(request)).length / own.length
      }
    }
  })
  return Effect.runPromise(time.run(Random.withSeed(traffic, seed)))
}
