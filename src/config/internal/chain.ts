/** A list of configured strategies, and how its state passes to the list that replaces it. */
import type * as Effect from "effect/Effect"
import type { Call, Step } from "../../kernel/call/call.ts"
import type { Any } from "../../kernel/call/types.ts"
import { PipelineCore } from "../../kernel/pipeline/pipeline.ts"
import { carryOver, type Core, coreOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import type { Path } from "./problems.ts"

/** A step whose names have all been looked up. */
export interface Plan {
  /** Equal for two steps that are configured alike. */
  readonly identity: string
  /** Equal for two steps of which one may take over the state of the other. */
  readonly role: string
  readonly build: Effect.Effect<Any, unknown>
  readonly path: Path
  /** The steps of a `keyed`, which are built only on a key's first call. */
  readonly perKey: ReadonlyArray<Plan>
}

export interface Link {
  readonly plan: Plan
  readonly strategy: Any
}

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
    return plans.map(claiming(this.links, ({ identity }) => identity))
  }

  /** An unchanged strategy stays, wherever it moves. Each other one takes over from the first that is left in its role. */
  retune(fresh: Chain, call: Call): Chain {
    const kept = this.unchanged(fresh.links.map(({ plan }) => plan))
    const taken = new Set(kept)
    const claim = claiming(
      this.links.filter((link) => !taken.has(link)),
      ({ role }) => role
    )
    const succeed = (link: Link): Link => {
      const old = claim(link.plan)
      if (old === undefined) return link
      const core = carryOver(coreOf(old.strategy), coreOf(link.strategy), call)
      const strategy = [old.strategy, link.strategy].find((one) => coreOf(one) === core) ?? toStrategy<Any>(core)
      return { plan: link.plan, strategy }
    }
    const chain = new Chain(fresh.links.map((link, index) => kept[index] ?? succeed(link)))
    this.retire(new Set(chain.parts.map(coreOf)))
    return chain
  }

  /** What the program has attached stays the program's. */
  override retire(staying: ReadonlySet<Core> = new Set()): void {
    for (const { plan, strategy } of this.links) {
      if (plan.path.at(-1) !== "use" && !staying.has(coreOf(strategy))) coreOf(strategy).retire?.()
    }
  }
}
