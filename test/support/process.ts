import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"

export const root = fileURLToPath(new URL("../..", import.meta.url))

export interface Finished {
  readonly ok: boolean
  readonly stdout: string
  readonly stderr: string
}

/** Runs Node in the project's root, where `effect-resilience` is the built package. A hung process is ended. */
export const node = (args: ReadonlyArray<string>, env: Record<string, string> = {}) =>
  new Promise<Finished>((resolve) => {
    const options = { cwd: root, timeout: 170_000, env: { ...process.env, NO_COLOR: "1", ...env } }
    execFile(process.execPath, args, options, (error, stdout, stderr) =>
      resolve({ ok: error === null, stdout, stderr })
    )
  })

export const script = (code: string, flags: ReadonlyArray<string> = []) =>
  node([...flags, "--input-type=module", "--eval", code])

export const tsc = (args: ReadonlyArray<string>) => node(["node_modules/typescript/bin/tsc", ...args])

/**
 * Flags for a script that measures what is left after `gc()`. A job that waits for one of V8's optimising compilers
 * keeps its function's objects alive, and on a busy machine it waits long. `--no-opt` stops only one of the two.
 */
export const exactHeap = ["--expose-gc", "--no-opt", "--no-maglev"]
