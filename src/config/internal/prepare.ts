/** Builds all that a configuration needs, and touches nothing that is in use. Whatever can go wrong does so here. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { type ClientParts, clientParts } from "../../http/kind.ts"
import { InvalidOptions } from "../../kernel/errors/errors.ts"
import { coreOf } from "../../kernel/strategy/core.ts"
import * as Budget from "../../strategies/budget/Budget.ts"
import { type Account, accountOf } from "../../strategies/budget/store.ts"
import type { InvalidConfig } from "../Errors.ts"
import { SharedBudget } from "./budgets.ts"
import { Chain, type Link, type Plan } from "./chain.ts"
import { clientShape } from "./document.ts"
import { optionsOf } from "./options.ts"
import { Planner, type Setting, unscoped } from "./planner.ts"
import { type Path, Problems } from "./problems.ts"
import { budgetFields, isData } from "./shape.ts"
import type { PipelineConfig } from "./types.ts"

/** What is in use, for the parts that stay as they are. */
export interface Existing {
  /** How many configurations have been in force. */
  readonly commits: number
  chain(name: string): Chain | undefined
  readonly config: PipelineConfig
  readonly budgets: ReadonlyMap<string, SharedBudget>
}

export interface Prepared {
  readonly config: PipelineConfig
  readonly budgets: ReadonlyMap<string, SharedBudget>
  /** The new options of the budgets that are already in use. */
  readonly accounts: ReadonlyMap<SharedBudget, Account>
  readonly pipelines: ReadonlyMap<string, { readonly chain: Chain; readonly warnings: ReadonlyArray<string> }>
  /** The HTTP clients that are new or have changed. */
  readonly clients: ReadonlyMap<string, { readonly parts: ClientParts; readonly warnings: ReadonlyArray<string> }>
}

const noteFailure = (problems: Problems, path: Path, cause: Cause.Cause<unknown>, isOurs: boolean): undefined => {
  const error = Cause.squash(cause)
  return error instanceof InvalidOptions && isOurs
    ? problems.options(path, error)
    : problems.add(path, `it could not be built: ${String(error)}`)
}

const tryBuild = (plan: Plan, problems: Problems): Effect.Effect<Link | undefined> =>
  Effect.gen(function* () {
    // A trial instance, so that a mistake shows now and not on some key's first call.
    for (const inner of plan.perKey)
      if (inner.path.at(-1) !== "use") {
        const trial = yield* tryBuild(inner, problems)
        if (trial !== undefined) coreOf(trial.strategy).retire?.()
      }
    return { plan, strategy: yield* plan.build }
  }).pipe(
    Effect.catchCause((cause) => Effect.succeed(noteFailure(problems, plan.path, cause, plan.path.at(-1) !== "use")))
  )

export const prepare = (
  config: PipelineConfig,
  setting: Setting,
  existing: Existing
): Effect.Effect<Prepared, InvalidConfig> =>
  Effect.gen(function* () {
    const problems = new Problems()
    const budgets = new Map<string, SharedBudget>()
    const accounts = new Map<SharedBudget, Account>()
    const planner = new Planner(setting, budgets, problems)

    for (const [name, given] of Object.entries(config.budgets ?? {})) {
      const path = ["budgets", name]
      if (setting.attached.has(name)) problems.add(path, "duplicate of a name that the program has attached")
      const account = accountOf(yield* Budget.make(optionsOf(budgetFields, given, path, planner)))!
      const old = existing.budgets.get(name)
      if (old !== undefined) accounts.set(old, account)
      budgets.set(name, old ?? new SharedBudget(account, existing.commits))
    }

    const pipelines = new Map<string, { chain: Chain; warnings: ReadonlyArray<string> }>()
    for (const [name, steps] of Object.entries(config.pipelines)) {
      const plans = planner.plans(steps, ["pipelines", name])
      const kept = existing.chain(name)?.unchanged(plans) ?? []
      const links: Array<Link | undefined> = []
      for (const [index, plan] of plans.entries()) links.push(kept[index] ?? (yield* tryBuild(plan, problems)))
      const chain = new Chain(links.filter((link) => link !== undefined))
      pipelines.set(name, { chain, warnings: planner.warnings.splice(0) })
    }
    const clients = new Map<string, { parts: ClientParts; warnings: ReadonlyArray<string> }>()
    for (const [name, given] of Object.entries(config.http ?? {})) {
      if (JSON.stringify(given) === JSON.stringify(existing.config.http?.[name])) continue
      const path = ["http", name]
      if (Object.hasOwn(config.pipelines, name)) problems.add(path, "duplicate of the name of a pipeline")
      const before = problems.count
      const options = optionsOf(clientShape, given, path, planner)
      for (const [part, inner] of Object.entries(given)) if (isData(inner)) planner.checkTags(inner, [...path, part])
      if (problems.count > before) continue
      const parts = yield* Effect.exit(Effect.updateContext(clientParts({ ...options, name }), unscoped))
      if (parts._tag === "Success") clients.set(name, { parts: parts.value, warnings: planner.warnings.splice(0) })
      else noteFailure(problems, path, parts.cause, true)
    }
    return yield* problems.orElse({ config, budgets, accounts, pipelines, clients })
  })
