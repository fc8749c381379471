/** What goes wrong. */
import * as Servers from "./servers.ts"
import { badGateway, type Condition, faulty, refused, type Server, serverError, slow } from "./servers.ts"

export interface Incident {
  readonly name: string
  /** In a partial fault, the server keeps giving a share of its answers in time. In an outage it gives none. */
  readonly kind: "partial" | "outage"
  readonly server: Server
  /** How long it lasts. Without it, the fault is steady, and lasts for enough calls to judge it. */
  readonly seconds?: number
  /** For how many seconds after it the successes still count, where the damage outlasts the cause. */
  readonly aftermath?: number
  /** The calls that arrive in a burst during it. */
  readonly isInBurst?: (call: number) => boolean
}

/** Each attempt has its own chance, as behind a balancer that picks a replica at random. */
const atRandom =
  (share: number): Condition =>
  ({ luck }, { call, number }) =>
    luck("fault", call, number) < share

const inTurns =
  (badSeconds: number, goodSeconds: number): Condition =>
  ({ start, time }) =>
    ((time.now - start) / 1000) % (badSeconds + goodSeconds) < badSeconds

const onOneRoute: Condition = ({ luck }, { call }) => Servers.routeOf(luck, call) === 0

const ofOneTenant: Condition = ({ luck }, { call }) => luck("tenant", call) < 0.05

const partial = (name: string, server: Server): Incident => ({ name, kind: "partial", server })

const outage = (name: string, seconds: number, server: Server): Incident => ({ name, kind: "outage", server, seconds })

const random = (percent: number) => partial(`${percent}% random 500s`, faulty(serverError, atRandom(percent / 100)))

/** A tenth of the calls. */
const poisonBursts = (size: number): Incident => {
  const isInBurst = (call: number) => call % (10 * size) >= 9 * size
  const server = faulty(serverError, (_, { call }) => isInBurst(call))
  return { ...partial(`Poison requests in bursts of ${size}`, server), isInBurst }
}

export const incidents = {
  healthy: partial(
    "Healthy",
    faulty(serverError, () => false)
  ),
  random5: random(5),
  random15: random(15),
  random30: random(30),
  random50: random(50),
  deploy: partial("A rolling deploy", faulty(badGateway, inTurns(5, 5), atRandom(0.25))),
  badRoute: partial("One route in five always fails", faulty(serverError, onOneRoute)),
  poison: partial("Poison requests from one tenant in 20", faulty(serverError, ofOneTenant)),
  poisonBursts: poisonBursts(20),
  deadReplica: partial("One replica in three is dead", faulty(badGateway, atRandom(1 / 3))),
  hungReplica: partial("One replica in five hangs", faulty("hang", atRandom(1 / 5))),
  slowReplica: partial("One replica in four is slow (4 s)", faulty(slow(4), atRandom(1 / 4))),
  slowTail: partial("A slow tail: 5% take 2 s", faulty(slow(2), atRandom(0.05))),
  longTail: partial("A slow tail: 2% take 15 s", faulty(slow(15), atRandom(0.02))),
  shedding: partial("A shedding server takes 60%", Servers.shedding(0.6)),
  shortBlip: outage("A blip of 0.5 s", 0.5, faulty(badGateway)),
  refused: outage("A blip of 2 s, connections refused", 2, faulty(refused)),
  blip: outage("A blip of 5 s", 5, faulty(badGateway)),
  longBlip: outage("A blip of 15 s", 15, faulty(badGateway)),
  flapping: outage("Flapping: 2 s down, 4 s up", 62, faulty(badGateway, inTurns(2, 4))),
  outage: outage("An outage of 1 minute", 60, faulty(badGateway)),
  hang: outage("A hang of 10 minutes", 600, faulty("hang")),
  // An outage for whoever has a timeout: within seconds, every answer comes too late.
  queueing: { ...outage("A queueing server dips to 30% for 30 s", 30, Servers.queueing(0.3)), aftermath: 120 },
  slower: { ...outage("A server is back after 5 s, but takes 1 s", 5, Servers.backSlower(1)), aftermath: 30 },
  cold: { ...outage("A cold server after 20 s out", 20, Servers.cold), aftermath: 120 }
} satisfies Record<string, Incident>
