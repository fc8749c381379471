/** The dependency, or with a balancer one for each target. */
import * as Effect from "effect/Effect"
import { CurrentCall } from "../../kernel/call/ambient.ts"
import { Dependency, type DependencyError } from "./dependency.ts"
import type { Conditions, Scenario } from "./scenario.ts"
import type { VirtualTime } from "./virtualTime.ts"

export class Dependencies {
  /** That of the calls which no balancer has placed. */
  readonly common: Dependency
  private readonly targets = new Map<string, Dependency>()
  private readonly make: (target: string | undefined) => Dependency
  /** A target is built on its first call, and then goes through what has happened so far. */
  private readonly history: Array<Conditions>

  constructor(
    time: VirtualTime,
    scenario: Scenario,
    random: () => number,
    onCall: (accepted: boolean, target: string | undefined) => void
  ) {
    this.make = (target) =>
      new Dependency(time, scenario, random, (accepted) => onCall(accepted, target), target !== undefined)
    this.common = this.make(undefined)
    this.history = [scenario]
  }

  call(operation: string | undefined): Effect.Effect<string, DependencyError> {
    return Effect.withFiber((fiber) => this.of(fiber.getRef(CurrentCall).choice?.name).call(operation))
  }

  change(step: Conditions): void {
    this.history.push(step)
    this.common.change(step)
    for (const [name, target] of this.targets) target.change(forTarget(step, name))
  }

  private of(name: string | undefined): Dependency {
    const known = name === undefined ? this.common : this.targets.get(name)
    if (known !== undefined) return known
    const target = this.make(name)
    for (const step of this.history) target.change(forTarget(step, name!))
    this.targets.set(name!, target)
    return target
  }
}

const forTarget = (step: Conditions, name: string): Conditions => ({ ...step, ...step.targets?.[name] })
