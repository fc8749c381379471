import { describe } from "@effect/vitest"
import { Effect, Layer } from "effect"

/** Node has SQLite from version 22 on. */
export const describeSql = describe.skipIf(Number.parseInt(process.versions.node) < 22)

export const sqlite = Layer.unwrap(
  Effect.promise(async () => (await import("@effect/sql-sqlite-node")).SqliteClient.layer({ filename: ":memory:" }))
)
