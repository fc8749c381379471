/** A strategy as a configuration knows it. */
import type { Part } from "../call/types.ts"
import type { Options } from "../options.ts"

export interface Kind {
  /** Its name in a file. */
  readonly name: string
  readonly schema: Options
  /** Both are given options that have passed the schema. */
  readonly make: (options: never) => Part
  /** Throws `InvalidOptions` for options that are each valid but do not go together. It builds no state. */
  readonly check?: (options: never) => unknown
  /** The option that a lone value stands for, as in `timeout: 2s`. */
  readonly shorthand?: string
  /** What a file must give, where that is more than the schema says. */
  readonly required?: ReadonlyArray<string>
}
