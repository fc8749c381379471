/** A list of configured strategies, and how its state passes to the list that replaces it. */
import type * as Effect from "effect/Effect"
import type { Call, Step } from "../../kernel/call/call.ts"
import type { Any } from "../../kernel/call/types.ts"
import { PipelineCore } from "../../kernel/pipeline/pipeline.ts"
import { baseOf, carryOver, type Core, coreOf } from "../../kernel/strategy/core.ts"
import { toStrategy, withControlsOf } from "../../kernel/strategy/facade.ts"
import { isIsolated, whileIsolated } from "../../kernel/strategy/isolation.ts"
import type { Path } from "./problems.ts"

/** A step whose names have all been looked up. */
export interface Plan {
  /** Equal for two steps that are configured alike. */
  readonly identity: string
  /** Equal for two steps of which one may take over the state of the other. */
  readonly role: string
  readonly build: Effect.Effect<Any, unknown>
  readonly path: Path
  /** The steps of a `keyed`, which are built only on a key's first call, or those that a `balancer` has for each target. */
  readonly perKey: ReadonlyArray<Plan>
}

export interface Link {
  readonly plan: Plan
  readonly strategy: Any
  /** The configuration no longer has it, and it stays only for an isolation. */
  readonly isRemoved?: true
}

const hasBreaker = ({ path, perKey }: Plan): boolean => path.at(-1) === "circuitBreaker" || perKey.some(hasBreaker)

/** Hands out each link once, in order, by a key. */
const claiming = (links: Iterable<Link>, keyOf: (plan: Plan) => string): ((plan: Plan) => Link | undefined) => {
  const byKey = new Map<string, Array<Link>>()
  for (const link of [...links].reverse()) {
    const key = keyOf(link.plan)
    if (byKey.get(key)?.push(link) === undefined) byKey.set(key, [link])
  }
  return (plan) => byKey.get(keyOf(plan))?.pop()
}

/** Unlike a pipeline it is not timed, and its parts report under the name of the pipeline around it. */
export class Chain extends PipelineCore {
  readonly links: ReadonlyArray<Link>

  constructor(links: ReadonlyArray<Link>) {
    super(
      "pipeline",
      links.map(({ strategy }) => strategy)
    )
    this.links = links
  }

  override link(next: Step, pipeline: string | undefined): Step {
    return this.linkParts(next, pipeline)
  }

  /** For each plan, the link that is already just that. */
  unchanged(plans: ReadonlyArray<Plan>): ReadonlyArray<Link | undefined> {
    return plans.map(
      claiming(
        this.links.filter(({ isRemoved }) => !isRemoved),
        ({ identity }) => identity
      )
    )
  }

  /**
   * An unchanged strategy stays, wherever it moves. Each other one takes over from the first that is left in its role. An isolation
   * passes to a breaker of any name, and where there is none it stays as the innermost part.
   */
  retune(fresh: Chain, call: Call): Chain {
    const wanted = fresh.links
    const kept = this.unchanged(wanted.map(({ plan }) => plan))
    const left = this.links.filter((link) => !kept.includes(link))
    const byRole = claiming(left, ({ role }) => role)
    const sameRole = wanted.map((link, index) => kept[index] ?? byRole(link.plan))
    const isolated = left.filter((link) => !sameRole.includes(link) && isIsolated(coreOf(link.strategy)))
    const byKind = claiming(isolated, ({ path }) => String(path.at(-1)))
    const olds = wanted.map(({ plan }, index) => sameRole[index] ?? (hasBreaker(plan) ? byKind(plan) : undefined))
    const succeed = (link: Link, index: number): Link => {
      const old = olds[index]
      if (old === undefined || kept[index] !== undefined) return old ?? link
      const core = carryOver(old.isRemoved ? baseOf(old.strategy) : coreOf(old.strategy), coreOf(link.strategy), call)
      const known = [old.strategy, link.strategy].find((one) => coreOf(one) === core && one.name === core.name)
      return {
        plan: link.plan,
        strategy: known ?? (core === baseOf(old.strategy) ? withControlsOf(old.strategy, core) : toStrategy<Any>(core))
      }
    }
    const remaining = isolated
      .filter((link) => !olds.includes(link))
      .map((link): Link =>
        link.isRemoved ? link : { plan: link.plan, strategy: whileIsolated(link.strategy), isRemoved: true }
      )
    const chain = new Chain([...remaining, ...wanted.map(succeed)])
    this.retire(new Set(chain.parts.map(baseOf)))
    return chain
  }

  /** What the program has attached stays the program's. */
  override retire(staying: ReadonlySet<Core> = new Set()): void {
    for (const { plan, strategy } of this.links) {
      if (plan.path.at(-1) !== "use" && !staying.has(baseOf(strategy))) baseOf(strategy).retire?.()
    }
  }
}
