import type { AnyEffect } from "./ambient.ts"
import type { Call, Step } from "./call.ts"
import type { Source } from "./errors.ts"
import { type Answer, Unavailable } from "./permits.ts"

/** One call's claim on a semaphore. `answer` is set in the very step that takes its permits. */
export class Claim<Grant> {
  readonly call: Call
  readonly source: Source
  answer: Answer<Grant> = undefined
  private readonly next: Step

  constructor(call: Call, source: Source, next: Step) {
    this.call = call
    this.source = source
    this.next = next
  }

  get grant(): Grant | undefined {
    return this.answer instanceof Unavailable ? undefined : this.answer
  }

  /** Once it has an answer. */
  proceed(): AnyEffect {
    return this.answer instanceof Unavailable ? this.answer.failure(this.source) : this.next(this.call)
  }
}
