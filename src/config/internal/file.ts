/** Reads a file, and follows it. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as FileSystem from "effect/FileSystem"
import * as Result from "effect/Result"
import { InvalidConfig } from "../Errors.ts"
import { maxBytes, tooLarge } from "./limits.ts"
import { refuse } from "./problems.ts"
import type { Format } from "./text.ts"

export const formatOf = (path: string): Effect.Effect<Format, InvalidConfig> => {
  if (/\.json[c5]?$/i.test(path)) return Effect.succeed("json")
  if (/\.ya?ml$/i.test(path)) return Effect.succeed("yaml")
  if (/\.toml$/i.test(path)) return Effect.succeed("toml")
  return refuse("its name does not end in .json, .yaml or .toml; give the format")
}

/** Names the file in the error. */
export const inFile = <A, R>(
  path: string,
  effect: Effect.Effect<A, InvalidConfig, R>
): Effect.Effect<A, InvalidConfig, R> =>
  Effect.mapError(effect, ({ problems }) => new InvalidConfig({ file: path, problems }))

export const readBytes = (path: string): Effect.Effect<Uint8Array, InvalidConfig, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const { size, type } = yield* fs.stat(path)
    if (type !== "File") return yield* refuse("it is not a file")
    return yield* size > maxBytes ? refuse(tooLarge) : fs.readFile(path)
  }).pipe(Effect.catchTag("PlatformError", ({ reason }) => refuse(`it cannot be read (${reason._tag})`)))

export type Content = Result.Result<Uint8Array, InvalidConfig>

const same = (a: Content, b: Content): boolean =>
  Result.isSuccess(a) && Result.isSuccess(b)
    ? a.success.length === b.success.length && a.success.every((byte, i) => byte === b.success[i])
    : Result.isFailure(a) && Result.isFailure(b) && a.failure.message === b.failure.message

/**
 * Calls `onChange` once for each new content, when two reads in a row agree on it, which a file that is being written
 * does not. It reads by path and compares bytes, so neither a rename, a swapped symlink, a network mount nor an
 * unchanged timestamp can hide a change, as each can from the system's notifications.
 */
export const follow = (
  path: string,
  interval: Duration.Input,
  initial: Uint8Array,
  onChange: (content: Content) => Effect.Effect<void>
): Effect.Effect<never, never, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    let handled: Content = Result.succeed(initial)
    let previous: Content = handled
    while (true) {
      yield* Effect.sleep(interval)
      const content = yield* Effect.result(
        Effect.catchDefect(readBytes(path), (defect) => refuse(`it cannot be read (${String(defect)})`))
      )
      if (same(content, previous) && !same(content, handled)) yield* onChange((handled = content))
      previous = content
    }
  })
