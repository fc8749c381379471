/** A balancer's options and targets, and their checks. */
import * as Predicate from "effect/Predicate"
import type { Part } from "../../kernel/call/types.ts"
import { InvalidOptions } from "../../kernel/errors/errors.ts"
import * as Opt from "../../kernel/options.ts"
import { verdictFields, type VerdictOptions } from "../../kernel/outcome/verdict.ts"

export interface TargetOptions<Value = unknown> {
  /** Tells it from the others, and is shown in telemetry and on the status page. */
  readonly name: string
  /** What `use` gives the work. It is never shown. The name by default. */
  readonly value?: Value
  /** Its share among the targets of its tier, above 0. Default 1. */
  readonly weight?: number | undefined
  /** A higher tier is used only while the lower ones cannot serve. Default 0. */
  readonly tier?: number | undefined
}

/** A target with its defaults filled in. */
export interface Target<Value = unknown> {
  readonly name: string
  readonly value: Value
  readonly weight: number
  readonly tier: number
}

/** What counts as a failure is chosen as for a circuit breaker. */
export interface Options<
  Targets = ReadonlyArray<string | TargetOptions>,
  Value = unknown,
  Each = Part,
  A = unknown,
  E = unknown
> extends VerdictOptions<A, E> {
  readonly name?: string | undefined
  /** At least one, and at most 10,000. */
  readonly targets: Targets
  /** Builds a strategy that only that target's calls go through, such as its rate limit. */
  readonly each?: ((target: Target<Value>) => Each) | undefined
}

export const mostTargets = 10_000

export const placeFields: Record<"weight" | "tier", Opt.Leaf> = {
  weight: Opt.number({ above: 0, max: 1e9 }),
  tier: Opt.number({ min: 0, integer: true })
}

const listSchema = Opt.struct(
  {},
  { targets: Opt.list(Opt.struct({ ...placeFields, value: Opt.anything }, { name: Opt.text })) }
)

export const balancerSchema: Opt.Options = Opt.struct(
  { name: Opt.text, each: Opt.callback, ...verdictFields },
  { targets: Opt.anything }
)

/** Throws `InvalidOptions`. */
export const checkedTargets = (given: unknown): ReadonlyArray<Target> => {
  if (!Array.isArray(given) || given.length === 0 || given.length > mostTargets) {
    // A text in its place may hold credentials.
    const problem = {
      option: "targets",
      value: Array.isArray(given) ? `a list of ${given.length}` : "no list",
      expected: `a list of 1 to ${mostTargets} targets`
    }
    throw new InvalidOptions({ strategy: "Balancer", problems: [problem] })
  }
  const named = given.map((target: unknown) => (Predicate.isString(target) ? { name: target } : target))
  const { targets } = Opt.validate<{ targets: ReadonlyArray<TargetOptions> }>("Balancer", listSchema, {
    targets: named
  })
  const names = new Set<string>()
  return targets.map(({ name, tier = 0, value = name, weight = 1 }, index) => {
    if (names.has(name)) throw Opt.invalid("Balancer", `targets.${index}.name`, name, "a name that no other target has")
    names.add(name)
    return { name, value, weight, tier }
  })
}
