/** The modelled dependency. Like a real one, it goes on with work that its caller has given up. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { millisOf } from "../../kernel/options.ts"
import { rejection } from "../../kernel/report.ts"
import type { Conditions, Scenario } from "./scenario.ts"
import type { VirtualTime } from "./virtualTime.ts"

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

interface Job extends Linked<Job> {
  readonly resume: (outcome: Effect.Effect<string, DependencyError>) => void
}

const refusalMillis = 1

const failure = (reason: DependencyError["reason"]): Effect.Effect<never, DependencyError> =>
  Effect.fail(rejection(DependencyError, { reason }))

export class Dependency {
  private readonly time: VirtualTime
  private readonly scenario: Scenario
  private readonly random: () => number
  private readonly median: number
  private readonly queue = new LinkedList<Job>()
  private conditions: Conditions
  private queued = 0
  private busy = 0
  private quotaUsed = 0
  private quotaReadAt = 0
  readonly call: Effect.Effect<string, DependencyError>

  constructor(time: VirtualTime, scenario: Scenario, random: () => number, onCall: (accepted: boolean) => void) {
    this.time = time
    this.scenario = this.conditions = scenario
    this.random = random
    this.median = millisOf(scenario.latency.median)
    this.call = Effect.callback((resume) => onCall(this.receive({ resume, previous: undefined, next: undefined })))
  }

  get rate(): number {
    return this.conditions.rate!
  }

  change(conditions: Conditions): void {
    this.conditions = { ...this.conditions, ...conditions }
    this.work()
  }

  private receive(job: Job): boolean {
    if (this.conditions.outage === "hang") return false
    const refusal = this.refusal()
    if (refusal !== undefined) {
      this.time.after(refusalMillis, () => job.resume(failure(refusal)))
      return false
    }
    this.queue.append(job)
    this.queued++
    this.work()
    return true
  }

  private refusal(): DependencyError["reason"] | undefined {
    const { outage, quota = Infinity, workers = 0 } = this.conditions
    if (outage === "refuse") return "Outage"
    if (this.busy >= workers && this.queued >= (this.scenario.queueLimit ?? Infinity)) return "QueueFull"
    if (quota === Infinity) return undefined
    // A bucket that holds a tenth of a second's quota.
    this.quotaUsed = Math.max(0, this.quotaUsed - ((this.time.now - this.quotaReadAt) * quota) / 1000)
    this.quotaReadAt = this.time.now
    if (this.quotaUsed >= quota / 10) return "OverQuota"
    this.quotaUsed++
    return undefined
  }

  private work(): void {
    while (this.queue.first !== undefined && this.busy < this.conditions.workers!) {
      const job = this.queue.first
      this.queue.remove(job)
      this.queued--
      this.busy++
      this.time.after(this.latency(), () => {
        this.busy--
        this.work()
        job.resume(this.random() < (this.conditions.errorRate ?? 0) ? failure("Failed") : Effect.succeed(answer))
      })
    }
  }

  private latency(): number {
    const { spread = 0.25, tail } = this.scenario.latency
    const normal = Math.sqrt(-2 * Math.log(1 - this.random())) * Math.cos(2 * Math.PI * this.random())
    const factor = tail !== undefined && this.random() < tail.share ? tail.factor : Math.exp(spread * normal)
    return this.median * factor * (this.conditions.slowdown ?? 1)
  }
}
