import { expect, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Bulkhead, Execution, Pipeline, Retry } from "effect-resilience"
import { defectOf, endOf } from "../support/tools.ts"

const operation = Effect.map(Execution.current, (execution) => execution.operation)

class Users {
  #secret = "kept"
  label = "users"
  readonly count = operation
  readonly changes = Stream.fromEffect(operation)
  find(id: number) {
    return Effect.map(operation, (name) => [name, id, this.#secret])
  }
  findTwo() {
    return Effect.all([this.find(1), this.find(2)])
  }
  list() {
    return Stream.fromEffect(operation)
  }
  plain() {
    return this.label
  }
}

it.effect("protectAll protects each member under its name, and leaves the rest", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 1 })
    const users = Pipeline.protectAll(new Users(), bulkhead)
    const streams = [users.list(), users.changes].map((stream) => Stream.runCollect(stream))
    expect([yield* users.find(7), yield* users.count, ...(yield* Effect.all(streams))]).toEqual([
      ["find", 7, "kept"],
      "count",
      ["list"],
      ["changes"]
    ])
    users.label = "changed"
    expect([users.plain(), users instanceof Users, Object.keys(users)]).toEqual([
      "changed",
      true,
      ["label", "count", "changes"]
    ])
    expect(yield* endOf(users.findTwo())).toBe("ok")
    const refused = [users.find(1), users.count, ...streams].map((call) =>
      bulkhead(endOf<unknown, unknown, never>(call))
    )
    expect(new Set(yield* Effect.all(refused))).toEqual(new Set(["BulkheadRejected"]))
  })
)

it.effect("protectAll takes a frozen service, and names a bad argument", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make()
    expect(yield* Pipeline.protectAll(Object.freeze({ operation }), bulkhead).operation).toBe("operation")
    expect(yield* defectOf(() => Pipeline.protectAll(operation, bulkhead))).toContain("an object with methods")
    expect(yield* defectOf(() => Pipeline.protectAll({}, Bulkhead.make() as never))).toContain("`yield*`")
  })
)

it.effect("A protected service's members can be redefined, and one without a name has no operation", () =>
  Effect.gen(function* () {
    const service = Pipeline.protectAll({ "": Execution.current, read: Execution.current }, Retry.make())
    expect([(yield* service[""]).operation, (yield* service.read).operation]).toEqual([undefined, "read"])
    expect(Reflect.deleteProperty(service, "read")).toBe(true)
  })
)

it.effect("protectAll follows a member that is replaced, and otherwise gives the same one each time", () =>
  Effect.gen(function* () {
    const symbol = Symbol()
    const operation = Effect.map(Execution.current, (execution) => execution.operation)
    const service = Object.assign(Object.create(null) as object, { get: () => operation, [symbol]: operation })
    const guarded = Pipeline.protectAll(service, Retry.make())
    expect([
      guarded.get === guarded.get,
      Reflect.ownKeys(guarded),
      yield* guarded.get(),
      yield* guarded[symbol]
    ]).toEqual([true, ["get", symbol], "get", undefined])
    service.get = () => Effect.succeed("replaced")
    expect(yield* guarded.get()).toBe("replaced")
    expect(
      Reflect.ownKeys(
        Pipeline.protectAll(
          new (class {
            run() {}
          })(),
          Retry.make()
        )
      )
    ).toEqual(["run"])
  })
)
