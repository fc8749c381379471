import { describe } from "@effect/vitest"
import { Effect } from "effect"
import { controls } from "../../support/controls.ts"

describe("In memory", () => controls(Effect.succeed({})))
