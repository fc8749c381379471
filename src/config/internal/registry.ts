/** Takes one configuration at a time from checking to force, and reports how that went. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import type { ConfiguredClient } from "../../http/kind.ts"
import { begin, type Call, derive, outsideCall } from "../../kernel/call/call.ts"
import { type Configuration, observerOf, type Readings } from "../../kernel/call/observer.ts"
import { tell } from "../../kernel/call/report.ts"
import type { Any } from "../../kernel/call/types.ts"
import { log } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type InvalidConfig, UnknownPipeline } from "../Errors.ts"
import { nearest } from "./names.ts"
import { lineIn } from "./parsers.ts"
import { Pipelines } from "./pipelines.ts"
import type { Setting } from "./planner.ts"
import { prepare } from "./prepare.ts"
import { Problems } from "./problems.ts"
import { withSecretsHidden } from "./secrets.ts"
import type { PipelineConfig, Snapshot } from "./types.ts"

const source = { strategy: "registry" }

const unknown = (name: string, known: Iterable<string>): UnknownPipeline => {
  const guess = nearest(name, known)
  return new UnknownPipeline({ pipeline: name, ...(guess === undefined ? {} : { nearest: guess }) })
}

export class LiveRegistry {
  private readonly setting: Setting
  /** The services that it was made with. Strategies are built with these, whoever asks for the update. */
  private readonly home: Context.Context<never>
  readonly alarming = ["ConfigRejected"] as const
  private readonly pipelines = new Pipelines((call) => this.show(call))
  private readonly turn = Semaphore.makeUnsafe(1)
  private revision = 0
  private rejected: string | undefined
  private refusedAt: ReadonlyArray<string> = []

  constructor(setting: Setting, home: Context.Context<never>) {
    this.setting = setting
    this.home = home
  }

  get(name: string): Effect.Effect<Any, UnknownPipeline> {
    return Effect.suspend(() =>
      this.pipelines.settled(() => {
        const handle = this.pipelines.handle(name)
        if (handle !== undefined) return Effect.succeed(handle)
        return Effect.fail(unknown(name, this.pipelines.slots.keys()))
      })
    )
  }

  http(name: string): Effect.Effect<ConfiguredClient, UnknownPipeline> {
    return Effect.suspend(() => {
      const { clients, config } = this.pipelines
      const known = Object.keys(config.http ?? {})
      if (!known.includes(name)) return Effect.fail(unknown(name, known))
      clients.inUse.add(name)
      return Effect.succeed(clients.engines.get(name)!)
    })
  }

  readings(): Readings {
    return { configRefused: this.rejected === undefined ? 0 : 1 }
  }

  /** For the status page, which shows no text of an error. */
  get configuration(): Configuration {
    return { revision: this.revision, refusedAt: this.rejected === undefined ? undefined : this.refusedAt }
  }

  snapshot(): Effect.Effect<Snapshot> {
    const { pipelines } = this
    return outsideCall(({ clock }) =>
      pipelines.settled(() =>
        Effect.succeed({
          revision: this.revision,
          ...(this.rejected === undefined ? {} : { rejected: this.rejected }),
          config: withSecretsHidden(pipelines.config),
          pipelines: Object.fromEntries(
            [...pipelines.slots].map(([name, { version }]) => [name, version.snapshot(now(clock))])
          )
        })
      )
    )
  }

  /** Puts a configuration in force, or changes nothing. Once the registry is shared, only in a `reload`. */
  apply(config: PipelineConfig): Effect.Effect<void, InvalidConfig> {
    const prepared = Effect.setContext(prepare(config, this.setting, this.pipelines), this.home)
    return Effect.flatMap(prepared, (ready) =>
      this.reporting((call) => {
        this.rejected = undefined
        const changed = this.pipelines.commit(ready, call)
        if (++this.revision > 1) tell(call, source, { _tag: "ConfigReloaded", pipelines: changed })
        const warned = (name: string): Effect.Effect<void> => {
          const warnings = this.pipelines.slots.get(name)?.warnings() ?? ready.clients.get(name)?.warnings ?? []
          return Effect.forEach(warnings, (warning) => Effect.annotateLogs(log("Warn", warning), { pipeline: name }), {
            discard: true
          })
        }
        return Effect.forEach(changed, warned, { discard: true })
      })
    )
  }

  /** Runs one attempt at a time, and tells the observers of a refusal. If none of them logs it, `unheard` gets it. */
  reload(
    attempt: Effect.Effect<void, InvalidConfig>,
    unheard: (message: string) => Effect.Effect<void> = () => Effect.void
  ): Effect.Effect<void, InvalidConfig> {
    const reject = ({ message, problems }: InvalidConfig): Effect.Effect<void> =>
      this.reporting((call) => {
        this.rejected = message
        this.refusedAt = problems.slice(0, 10).flatMap((problem) => problem.path || (lineIn(problem.message) ?? []))
        tell(call, source, { _tag: "ConfigRejected", message })
        return call.observer?.logs ? Effect.void : unheard(message)
      })
    return this.turn.withPermits(1)(Effect.tapError(attempt, reject))
  }

  /** YAML and TOML that are cut short are often still valid. A pipeline in use that is missing gives them away. */
  keepingThoseInUse(config: PipelineConfig): Effect.Effect<PipelineConfig, InvalidConfig> {
    const problems = new Problems()
    for (const [name, { handle }] of this.pipelines.slots) {
      if (handle === undefined || Object.hasOwn(config.pipelines, name)) continue
      problems.add(
        ["pipelines", name],
        "missing, but the program uses it; to run it unprotected, make it an empty list"
      )
    }
    for (const name of this.pipelines.clients.inUse) {
      if (!Object.hasOwn(config.http ?? {}, name))
        problems.add(["http", name], "missing, but the program uses it; for the defaults, make it {}")
    }
    return problems.orElse(config)
  }

  /** With the observers of the caller and of the registry's own Layer. */
  private reporting(run: (call: Call) => Effect.Effect<void>): Effect.Effect<void> {
    return Effect.withFiber((fiber) => {
      const call = derive(begin(fiber, Effect.void))
      call.observer = observerOf(Context.merge(this.home, fiber.context)) ?? this.pipelines.observer
      this.show(call)
      return run(call)
    })
  }

  private show(call: Call): void {
    call.observer?.watch(source, this, call)
    call.observer?.expect(source, undefined, this.alarming)
  }
}
