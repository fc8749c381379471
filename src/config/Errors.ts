/** What reading a configuration, and asking for a pipeline, can fail with. */
import * as Schema from "effect/Schema"

/** A longer list would bury a log. `problems` still has them all. */
const mostInMessage = 50

/** A configuration was refused as a whole. It lists every problem. */
export class InvalidConfig extends Schema.TaggedError<InvalidConfig>()("InvalidConfig", {
  file: Schema.optionalKey(Schema.String),
  problems: Schema.Array(
    Schema.Struct({
      /** Such as `pipelines.payments[2].retry.delay`, or a variable's name. Empty for the text as a whole. */
      path: Schema.String,
      message: Schema.String,
      /** The valid name that an unknown one is near to. If none is, `message` lists the valid names. */
      nearest: Schema.optionalKey(Schema.String)
    })
  )
}) {
  override get message(): string {
    const lines = this.problems.slice(0, mostInMessage).map(({ message, nearest, path }) => {
      const hint = nearest === undefined ? "" : `; did you mean ${JSON.stringify(nearest)}?`
      return `${path === "" ? "" : `${path}: `}${message}${hint}`
    })
    if (this.problems.length > mostInMessage) lines.push(`and ${this.problems.length - mostInMessage} more`)
    const title = this.file === undefined ? "Invalid configuration:" : `Invalid configuration in ${this.file}:`
    return [title, ...lines].join(lines.length === 1 ? " " : "\n  ")
  }
}

/** The configuration in force has no pipeline of that name. */
export class UnknownPipeline extends Schema.TaggedError<UnknownPipeline>()("UnknownPipeline", {
  pipeline: Schema.String,
  nearest: Schema.optionalKey(Schema.String)
}) {
  override get message(): string {
    const hint = this.nearest === undefined ? "" : `; did you mean ${JSON.stringify(this.nearest)}?`
    return `There is no pipeline named ${JSON.stringify(this.pipeline)}${hint}`
  }
}
