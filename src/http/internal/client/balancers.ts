/** A balancer for each origin that has targets. */
import * as Exit from "effect/Exit"
import type { Call, Step } from "../../../kernel/call/call.ts"
import { type Readings, watched } from "../../../kernel/call/observer.ts"
import { classify } from "../../../kernel/errors/classification.ts"
import { tagOf } from "../../../kernel/errors/tags.ts"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { hidingReadings } from "../../../kernel/pipeline/readings.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import {
  BalancerCore,
  forbidden,
  type Reader,
  readingsOfTargets,
  type Refusal,
  served,
  silent,
  type Target,
  verdictOnRefusal,
  visitIn
} from "../../../strategies/balancer/kind.ts"
import type { Attempt } from "../attempt/attempt.ts"
import { BodyFollower, restOf } from "../attempt/followedBodies.ts"
import { exchangeOf, Outgoing, outgoingOf, withOutgoing } from "../attempt/outgoing.ts"
import { movedTo } from "../attempt/targets.ts"
import type { Route, Routes } from "./routes.ts"

const refusalIn = ({ acted, outcome, refusal, reply }: Attempt): Refusal | undefined => {
  // The client has one `concurrency` for all targets.
  if (refusal === "local") return tagOf(outcome) === "BulkheadRejected" ? undefined : "local"
  // A redirect may have come before the refused connection. Whether that forbids a repeat is up to the exchange.
  if (reply === undefined) return !acted || classify(outcome)?.acted === false ? "unreachable" : undefined
  return acted ? undefined : refusal === "quota" ? "quota" : reply.status < 403 ? "denied" : "unreachable"
}

/** Within one of the balancers below, the nearest choice is that balancer's. */
const routeOf = ({ choice }: Call): Route => visitIn(choice, choice!.balancer)!.value as Route

const reader: Reader = {
  read: (_, call, exit) => {
    if (Exit.hasDies(exit)) return silent
    const exchange = exchangeOf(call)
    const attempt = exchange.recordOf(outcomeOf(exit))
    const { health, pacing, reply, transient, wait } = attempt
    const refusal = refusalIn(attempt)
    if (refusal === undefined && !transient && reply !== undefined && reply.status < 400)
      return { ...served, rest: restOf(reply) }
    const isForbidden = reply?.status === forbidden && Object.keys(routeOf(call).headers).length > 0
    return {
      verdict: refusal === undefined ? (isForbidden ? "failure" : health) : verdictOnRefusal(refusal, wait),
      isServed: false,
      refusal: exchange.maySend ? refusal : undefined,
      wait,
      // Pacing knows which routes and credentials a wait is for, and rejects just those.
      pauses: refusal !== "local" && pacing === undefined && transient
    }
  },
  discard: (call, exit) => exchangeOf(call).release(outcomeOf(exit))
}

const identityOf = (from: string, { headers, origin }: Route): string => JSON.stringify([from, origin, headers])

/** A target without a name is called by its origin, with a number if that is taken. It keeps that name across a reload. */
const named = (routes: Routes, before: ReadonlyMap<string, string>): ReadonlyMap<Route, string> => {
  const all = [...routes].flatMap(([from, list]) =>
    list.map((route) => ({ route, old: before.get(identityOf(from, route)) }))
  )
  const names = new Map<Route, string>()
  const taken = new Set<string>()
  const give = (route: Route, name: string | undefined): void => {
    if (name === undefined || names.has(route) || taken.has(name)) return
    names.set(route, name)
    taken.add(name)
  }
  for (const { route } of all) give(route, route.name)
  for (const { old, route } of all) give(route, old)
  const counts = new Map<string, number>()
  for (const { route } of all) {
    const { origin } = route.origin
    while (!names.has(route)) {
      const count = (counts.get(origin) ?? 0) + 1
      counts.set(origin, count)
      give(route, count === 1 ? origin : `${origin} #${count}`)
    }
  }
  return names
}

export class Balancers implements Core {
  readonly kind = "balancer"
  readonly name = "targets"
  private readonly follower = new BodyFollower()
  private routes: Routes = new Map()
  private names: ReadonlyMap<Route, string> = new Map()
  private byOrigin: ReadonlyMap<string, BalancerCore> = new Map()

  constructor(routes: Routes) {
    this.replace(routes)
  }

  get options(): object {
    return Object.fromEntries(
      [...this.byOrigin].map(([origin, { options }]) => [origin, Reflect.get(options, "targets")])
    )
  }

  retune(fresh: Balancers): Core {
    this.replace(fresh.routes)
    return this
  }

  instances(): Iterable<readonly [string, Core]> {
    return [...this.byOrigin.values()].flatMap((balancer) => [...balancer.instances()])
  }

  peek(name: string): Core | undefined {
    return [...this.byOrigin.values()].map((balancer) => balancer.peek(name)).find(Boolean)
  }

  readings(time: number): Readings {
    return readingsOfTargets(
      [...this.byOrigin.values()].flatMap(({ pool }) => pool.members),
      time
    )
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      const { exchange, origin } = outgoingOf(call)!
      const balancer = this.byOrigin.get(origin)
      if (balancer === undefined) return next(call)
      // An idempotency key is known only to the account that it was sent with.
      if (exchange.boundTo !== undefined) return next(withOutgoing(call, new Outgoing(exchange, ...exchange.boundTo)))
      exchange.follower = this.follower
      watched(call, source, this)
      const [hidden, inner] = hidingReadings(call, (placed) => next(routed(placed)))
      return balancer.link(inner, pipeline)(hidden)
    }
  }

  private replace(routes: Routes): void {
    const before = [...this.routes].flatMap(([from, list]) =>
      list.map((route) => [identityOf(from, route), this.names.get(route)!] as const)
    )
    this.names = named(routes, new Map(before))
    this.routes = routes
    this.byOrigin = new Map(
      [...routes].map(([origin, list]) => {
        const targets = list.map((value): Target => ({
          name: this.names.get(value)!,
          value,
          weight: value.weight,
          tier: value.tier
        }))
        const known = this.byOrigin.get(origin)
        known?.replace(targets)
        return [origin, known ?? new BalancerCore({ name: this.name }, targets, reader)]
      })
    )
  }
}

/** The request as the chosen target gets it. Each target has a quota of its own. */
const routed = (call: Call): Call => {
  const { exchange, key, target } = outgoingOf(call)!
  const { name } = call.choice!
  const moved = movedTo(routeOf(call), target)
  if (moved === target) return call
  const quota = key !== undefined ? `${name} ${key}` : moved.ownHeaders && name
  return withOutgoing(call, new Outgoing(exchange, moved, quota))
}
