import type { Kind } from "../../kernel/strategy/kind.ts"
import { behavior, fault, latency, result } from "./Chaos.ts"
import { chaosSchemas } from "./options.ts"

export const chaosFaultKind: Kind = { name: "chaosFault", schema: chaosSchemas.fault, make: fault }

export const chaosResultKind: Kind = {
  name: "chaosResult",
  schema: chaosSchemas.result,
  make: result,
  required: ["rate", "value"]
}

export const chaosLatencyKind: Kind = { name: "chaosLatency", schema: chaosSchemas.latency, make: latency }

export const chaosBehaviorKind: Kind = { name: "chaosBehavior", schema: chaosSchemas.behavior, make: behavior }
