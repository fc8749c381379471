/** Looks up the names in a configuration: among its budgets, and among what the program has attached. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import { erased } from "../../kernel/call/ambient.ts"
import type { Any, Part } from "../../kernel/call/types.ts"
import { build } from "../../kernel/pipeline/pipeline.ts"
import { isStrategy } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import * as Balancer from "../../strategies/balancer/Balancer.ts"
import * as Budget from "../../strategies/budget/Budget.ts"
import { budgetField } from "../../strategies/budget/store.ts"
import * as Keyed from "../../strategies/keyed/Keyed.ts"
import type { SharedBudget } from "./budgets.ts"
import { Chain, type Plan } from "./chain.ts"
import { balancerFields, builtIns, keyedFields } from "./kinds.ts"
import { optionsOf, type Supplier } from "./options.ts"
import { type Path, pathText, type Problems, quote, show } from "./problems.ts"
import { budgetFields, type Data, entryOf, isData, referenceIn, type Value } from "./shape.ts"
import { doubtAbout } from "./tags.ts"

export interface Setting {
  readonly attached: ReadonlyMap<string, unknown>
  readonly allowChaos: boolean
}

type Wanted = Pick<Value, "accepts" | "expected">

const aBudget: Wanted = budgetField
const isPart = (value: unknown): value is Part => isStrategy(value) || Effect.isEffect(value)
const aStrategy: Wanted = { accepts: isPart, expected: "a Strategy or an Effect of one" }

const built = (part: () => Part): Effect.Effect<Any, unknown> => Effect.suspend(() => build("Registry", "use", part()))

const instanceOf = (plans: ReadonlyArray<Plan>): Effect.Effect<Any, unknown> =>
  Effect.map(
    Effect.forEach(plans, (plan) => Effect.map(plan.build, (strategy) => ({ plan, strategy }))),
    (links) => toStrategy<Any>(new Chain(links))
  )

/** A file's keyed instances acquire nothing, and a Scope would hold on to them after a reload has removed them. */
export const unscoped = (context: Context.Context<never>): Context.Context<never> => Context.omit(Scope.Scope)(context)

export class Planner implements Supplier {
  /** What is valid, but will not do what it seems to. */
  readonly warnings: Array<string> = []
  private readonly setting: Setting
  private readonly budgets: ReadonlyMap<string, SharedBudget>
  private readonly problems: Problems

  constructor(setting: Setting, budgets: ReadonlyMap<string, SharedBudget>, problems: Problems) {
    this.setting = setting
    this.budgets = budgets
    this.problems = problems
  }

  /** Leaves out each step that has a problem. */
  plans(steps: unknown, path: Path): ReadonlyArray<Plan> {
    return (Array.isArray(steps) ? steps : []).flatMap((step, index) => {
      const [kind, given] = entryOf(step)
      const before = this.problems.count
      const at = [...path, index, kind]
      const plan = isData(given) ? this.plan(kind, given, at) : this.custom(String(given), at)
      return this.problems.count === before ? [plan] : []
    })
  }

  attached(name: string, { accepts, expected }: Wanted, path: Path, alsoKnown: Iterable<string> = []): unknown {
    const { attached } = this.setting
    if (!attached.has(name)) {
      const fitting = [...attached].filter(([, value]) => accepts(value)).map(([known]) => known)
      return this.problems.unknown(path, `the program has attached no ${quote(name)}`, name, [...fitting, ...alsoKnown])
    }
    const value = attached.get(name)
    return accepts(value)
      ? value
      : this.problems.add(path, `expected ${expected}, but ${quote(name)} is ${show(value)}`)
  }

  /** A budget of the strategy's own stays options, since each instance makes one. */
  budget(value: unknown, path: Path): unknown {
    const name = referenceIn(value)
    if (name === undefined) return optionsOf(budgetFields, value, path, this)
    return this.budgets.get(name) ?? this.attached(name, aBudget, path, this.budgets.keys())
  }

  private custom(name: string, path: Path): Plan {
    const part = this.attached(name, aStrategy, path)
    const identity = JSON.stringify(["use", name])
    // `attached` has checked it, and a plan with a problem is never built.
    return { identity, role: identity, path, perKey: [], build: built(() => part as Part) }
  }

  private plan(kind: string, given: Data, path: Path): Plan {
    const inner = kind === "balancer" ? "each" : "strategies"
    const { [inner]: steps, ...own } = given
    const perKey = this.plans(steps, [...path, inner])
    const shared = referenceIn(given["budget"])
    // Counts must not pass from one shared budget to another, nor between one and a strategy's own.
    const role = [kind, given["name"] ?? kind, shared === undefined ? null : [shared, this.budgets.get(shared)?.serial]]
    return {
      role: JSON.stringify(role),
      identity: `${JSON.stringify([role, own])}[${perKey.map(({ identity }) => identity).join()}]`,
      path,
      perKey,
      build: built(this.maker(kind, own, perKey, path))
    }
  }

  private maker(kind: string, given: Data, perKey: ReadonlyArray<Plan>, path: Path): () => Part {
    if (kind === "balancer") return this.balancer(given, perKey, path)
    const builtIn = builtIns.get(kind)
    const options = optionsOf(builtIn?.shape ?? keyedFields, given, path, this)
    if (builtIn === undefined)
      return () =>
        Effect.updateContext(
          Keyed.make(() => instanceOf(perKey), options),
          unscoped
        )
    this.checkTags(given, path)
    if (kind.startsWith("chaos") && !this.setting.allowChaos) {
      this.warnings.push(`${pathText(path)} has no effect, since the program does not allow chaos.`)
      return () => builtIn.make({ ...options, enabled: false })
    }
    const { budget } = options
    if (!isData(budget) || referenceIn(given["budget"]) !== undefined) return () => builtIn.make(options)
    return () => Effect.flatMap(Budget.make(budget), (own) => built(() => builtIn.make({ ...options, budget: own })))
  }

  private balancer(given: Data, perTarget: ReadonlyArray<Plan>, path: Path): () => Part {
    this.checkTags(given, path)
    const { targets, ...options } = optionsOf(balancerFields, given, path, this)
    const each = (): Part => instanceOf(perTarget)
    // The grammar has checked the targets.
    const all = {
      ...options,
      targets: targets as ReadonlyArray<Balancer.TargetOptions>,
      ...(perTarget.length > 0 && { each })
    }
    return () => Effect.updateContext(erased(Balancer.make(all)), unscoped)
  }

  /** A predicate's name that is read as a tag would match no error, and nobody would notice. */
  checkTags(given: Data, path: Path): void {
    for (const option of ["handle", "ignore"]) {
      const tags: unknown = given[option]
      for (const tag of Array.isArray(tags) ? tags.filter(Predicate.isString) : []) {
        const doubt = doubtAbout(tag)
        if (doubt !== undefined)
          this.warnings.push(`${pathText([...path, option])} has the tag ${quote(tag)}; ${doubt}`)
        if (typeof this.setting.attached.get(tag) !== "function") continue
        this.problems.add([...path, option], `${quote(tag)} is an attached function, not a tag; write { use: ${tag} }`)
      }
    }
  }
}
