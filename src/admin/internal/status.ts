/** What the route `state` answers. Times are milliseconds since the epoch. */
import type { Readings } from "../../kernel/call/observer.ts"
import type { Summary } from "../../kernel/errors/summary.ts"
import type { Action } from "../../kernel/strategy/core.ts"

export interface State extends Readings {
  /** The rest of an open circuit's break. */
  readonly breakLeftMillis?: number
  /** When the circuit left the closed state, or was isolated. */
  readonly since?: number | undefined
  /** The latest failure of a circuit that is open or probing. */
  readonly cause?: Summary | undefined
  /** A limit, quota or budget is spent, or a throttle rejects calls. */
  readonly limited?: true
}

export interface KeyStatus {
  /** Names the key in an action, since its label may be shortened or hidden. */
  readonly id: string
  readonly label: string
  readonly inTrouble: boolean
  readonly state: State
  readonly actions: ReadonlyArray<Action>
}

export interface PartStatus {
  readonly kind: string
  readonly name: string
  /** Its main numeric options, in words. */
  readonly settings: string
  readonly inTrouble: boolean
  readonly state: State
  readonly actions: ReadonlyArray<Action>
  /** Of a `Keyed`: one page of its keys, those in trouble first. */
  readonly keys?: {
    readonly matching: number
    readonly inTrouble: number
    readonly offset: number
    readonly page: ReadonlyArray<KeyStatus>
    /** Those that the request asked to keep in sight, and that are not on this page. */
    readonly kept?: ReadonlyArray<KeyStatus>
  }
}

export interface Slice {
  readonly succeeded: number
  readonly failed: number
  readonly rejected: number
  /** Those of `succeeded` that got a fallback's answer, or a stale one after a failure. Left out if none did. */
  readonly substituted?: number
}

export type Ending = keyof Slice

export interface RecentFailure {
  readonly at: number
  readonly cause: Summary
}

export interface PipelineStatus {
  /** Holds for this process alone, and not after a restart. */
  readonly id: number
  readonly name: string
  /** `"strategy"` is one with state that is used outside any pipeline. */
  readonly from: "code" | "file" | "http" | "strategy"
  /** Innermost first. */
  readonly parts: ReadonlyArray<PartStatus>
  readonly warnings: ReadonlyArray<string>
  /** The calls of the last five minutes, in slices of five seconds, oldest first. */
  readonly calls: ReadonlyArray<Slice>
  /** The calls and streams under way. Left out for an HTTP client and a lone strategy. */
  readonly running?: number | undefined
  /** Up to three ways in which those calls have failed, the latest first. */
  readonly failures: ReadonlyArray<RecentFailure>
}

export interface RecentEvent {
  readonly id: number
  /** The listed pipeline that it belongs to. `facts.pipeline` may name one inside a `Keyed`. */
  readonly under: string
  /** Of the latest, where `count` like it came close together. */
  readonly at: number
  readonly count: number
  readonly event: string
  readonly facts: Readonly<Record<string, string | number | boolean>>
}

export interface Status {
  readonly title: string
  readonly at: number
  readonly mayAct: boolean
  readonly pipelines: ReadonlyArray<PipelineStatus>
  /** Newest first. */
  readonly events: ReadonlyArray<RecentEvent>
  /** Present once a registry, or a shared store, is in use. `refusedAt` has the paths of the problems, or the line of a syntax error. */
  readonly configuration?:
    | { readonly revision: number; readonly refusedAt?: ReadonlyArray<string> | undefined }
    | undefined
  readonly storeDown?: boolean | undefined
}
