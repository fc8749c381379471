/** The modelled dependency. Like a real one, it goes on with work that its caller has given up. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { rejection } from "../../kernel/call/report.ts"
import { millisOf } from "../../kernel/options.ts"
import type { Conditions, Latency, Scenario } from "./scenario.ts"
import type { VirtualTime } from "./virtualTime.ts"
import { QueueingWorkers, ThrashingWorkers, type Workers } from "./workers.ts"

/** How a call to the modelled dependency fails. */
export class DependencyError extends Schema.TaggedError<DependencyError>()("DependencyError", {
  reason: Schema.Literals(["Outage", "OverQuota", "QueueFull", "Failed"])
}) {
  override get message(): string {
    return `The simulated dependency failed: ${this.reason}`
  }
}

/** What a call that the dependency served succeeds with. */
export const answer = "answer"

type Resume = (outcome: Effect.Effect<string, DependencyError>) => void

const refusalMillis = 1

/** What a real client would show of a refusal, so that a balancer moves on. */
const marks: Partial<Record<DependencyError["reason"], object>> = {
  Outage: { code: "ECONNREFUSED" },
  OverQuota: { status: 429 }
}

export class Dependency {
  conditions: Conditions
  private readonly time: VirtualTime
  private readonly scenario: Scenario
  private readonly random: () => number
  private readonly onCall: (accepted: boolean) => void
  private readonly workers: Workers
  private readonly isTarget: boolean
  private delay = 0
  private quotaUsed = 0
  private quotaReadAt = 0

  constructor(
    time: VirtualTime,
    scenario: Scenario,
    random: () => number,
    onCall: (accepted: boolean) => void,
    isTarget: boolean
  ) {
    this.isTarget = isTarget
    const { thrashing, workers } = scenario
    this.time = time
    this.scenario = this.conditions = scenario
    this.random = random
    this.onCall = onCall
    this.workers =
      thrashing === undefined
        ? new QueueingWorkers(time, workers)
        : new ThrashingWorkers(time, workers, thrashing.halfAt)
    this.change({})
  }

  call(operation: string | undefined): Effect.Effect<string, DependencyError> {
    const latency = operation === undefined ? this.scenario.latency : this.scenario.operations![operation]!
    return Effect.callback((resume) => this.onCall(this.receive(latency, resume)))
  }

  change(conditions: Conditions): void {
    this.conditions = { ...this.conditions, ...conditions }
    this.delay = millisOf(this.conditions.delay ?? 0)
    this.workers.resize(this.conditions.workers!)
  }

  private receive(latency: Latency, resume: Resume): boolean {
    if (this.conditions.outage === "hang") return false
    const refusal = this.refusal()
    if (refusal !== undefined) {
      this.time.after(refusalMillis + this.delay, () => resume(this.failure(refusal)))
      return false
    }
    const onDone = (): void => {
      const outcome = this.random() < (this.conditions.errorRate ?? 0) ? this.failure("Failed") : Effect.succeed(answer)
      if (this.delay === 0) resume(outcome)
      else this.time.after(this.delay, () => resume(outcome))
    }
    this.workers.add({ millis: () => this.draw(latency), onDone })
    return true
  }

  private failure(reason: DependencyError["reason"]): Effect.Effect<never, DependencyError> {
    return Effect.fail(Object.assign(rejection(DependencyError, { reason }), this.isTarget && marks[reason]))
  }

  private refusal(): DependencyError["reason"] | undefined {
    const { outage, quota = Infinity, refusalRate = 0, workers = 0 } = this.conditions
    if (outage === "refuse") return "Outage"
    if (refusalRate > 0 && this.random() < refusalRate) return "Failed"
    if (this.workers.jobs >= workers + (this.scenario.queueLimit ?? Infinity)) return "QueueFull"
    if (quota === Infinity) return undefined
    // A bucket that holds a tenth of a second's quota.
    this.quotaUsed = Math.max(0, this.quotaUsed - ((this.time.now - this.quotaReadAt) * quota) / 1000)
    this.quotaReadAt = this.time.now
    if (this.quotaUsed >= quota / 10) return "OverQuota"
    this.quotaUsed++
    return undefined
  }

  private draw({ median, spread = 0.25, tail }: Latency): number {
    const normal = Math.sqrt(-2 * Math.log(1 - this.random())) * Math.cos(2 * Math.PI * this.random())
    const inTail = tail !== undefined && this.random() < tail.share
    const factor = inTail ? tail.factor * Math.exp((tail.spread ?? 0) * normal) : Math.exp(spread * normal)
    return millisOf(median) * factor * (this.conditions.slowdown ?? 1)
  }
}
