import * as Effect from "effect/Effect"
import { executionOf } from "../../kernel/call/ambient.ts"
import type { Step } from "../../kernel/call/call.ts"
import * as Options from "../../kernel/options.ts"
import type { DiscardOptions } from "../../kernel/outcome/outcome.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { Countdown } from "./countdown.ts"
import type { Options as TimeoutOptions, Settings } from "./options.ts"

export class TimeoutCore implements Core {
  readonly kind = "timeout"
  readonly name: string
  readonly options: Settings

  constructor({
    discard,
    duration,
    mode,
    name,
    onTimeout
  }: TimeoutOptions<unknown> & DiscardOptions<unknown, unknown>) {
    this.name = name ?? this.kind
    this.options = { duration: Options.millisOr(duration), mode, onTimeout, discard }
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { duration } = this.options
    return (call) => {
      const millis =
        typeof duration === "number"
          ? duration
          : Options.returnedMillis("Timeout", "duration", duration(executionOf(call)))
      if (millis === Infinity) return next(call)
      return Effect.callback((resume) => new Countdown(this.options, call, source, millis, resume).start(next))
    }
  }
}
