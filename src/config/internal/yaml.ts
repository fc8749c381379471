/** YAML as people and their templates write it. */
import * as Yaml from "effect/encoding/Yaml"
import * as Result from "effect/Result"

const inFlow = / at flow offset \d+$/

/** Inside `{ }` and `[ ]`, and for an alias, the parser gives no line. It is the first line by which the text fails in the same way. */
const withLine = (text: string, message: string): string => {
  if (!inFlow.test(message) && !message.startsWith("Unknown YAML alias")) return message
  const lines = text.trimEnd().split("\n")
  let [sound, faulty] = [0, lines.length]
  while (faulty - sound > 1) {
    const middle = Math.floor((sound + faulty) / 2)
    const start = Yaml.parseAll(lines.slice(0, middle).join("\n"))
    if (Result.isFailure(start) && start.failure.message === message) faulty = middle
    else sound = middle
  }
  return `${message.replace(inFlow, "")} at line ${faulty}`
}

/** Empty documents, which a `---` at either end leaves, do not count. */
export const parseYaml = (text: string): Result.Result<unknown, { readonly message: string }> => {
  const all = Yaml.parseAll(text)
  if (Result.isFailure(all)) return Result.fail({ message: withLine(text, all.failure.message) })
  const documents = all.success.filter((document) => document !== null)
  if (documents.length <= 1) return Result.succeed(documents[0] ?? null)
  // Parsed as one, it fails with the line of the second, and with advice that is meant for programmers.
  return Result.mapError(Yaml.parse(text), ({ message }) => ({
    message: message.replace(/, use parseAll .* at line/, ", but another begins at line")
  }))
}
