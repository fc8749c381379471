/** One option's value: from any way of writing it to one way, and from that to what a strategy takes. */
import * as Duration from "effect/Duration"
import * as Redacted from "effect/Redacted"
import * as Options from "../../kernel/options.ts"
import { doubtOf, formatDuration, parseDuration } from "./duration.ts"
import { spelled } from "./names.ts"
import { type Path, type Problems, show } from "./problems.ts"
import type { Value } from "./shape.ts"
import { noTag, tagsIn } from "./tags.ts"

/** JSON has no number for it. */
const infinite = "infinite"

const numberIn = (input: unknown): number | undefined => {
  if (typeof input === "number") return input
  const text = typeof input === "string" ? input.trim() : ""
  if (/^\+?\.?inf(init[ey])?$/i.test(text)) return Infinity
  const digits = text.replace(/(?<=\d)_(?=\d)/g, "")
  return /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(digits) ? Number(digits) : undefined
}

export const booleanIn = (input: unknown): boolean | undefined => {
  const text = typeof input === "string" ? input.trim() : show(input)
  return /^(true|yes|on|1)$/i.test(text) ? true : /^(false|no|off|0)$/i.test(text) ? false : undefined
}

/** Never a number: a parser has made 7 of `007` by now. */
const nameIn = (input: unknown): string | undefined =>
  typeof input === "string" && input.trim() !== "" ? input : undefined

export const expectationOf = (form: Options.Form): string => {
  switch (form.type) {
    case "number":
      return Options.number(form.range).expected.replace("Infinity", `"${infinite}"`)
    case "duration": {
      const { above, min = 0 } = form.range
      const bound =
        above === undefined ? `from ${min && formatDuration(min)}` : `above ${above && formatDuration(above)}`
      return `a duration ${bound}, such as "200ms", "30s" or "1m30s"${form.range.infinite ? `, or "${infinite}"` : ""}`
    }
    case "choice":
      return `one of ${form.values.map((value) => `"${value}"`).join(", ")}`
    case "boolean":
      return "true or false"
    case "tags":
      return "a list of error tags, codes and statuses"
    case "string":
      return "a name, as text"
    case "secret":
      return "a text in quotes, or { use: name } for one that the program has attached"
    case "code":
      return "the name of something that the program has attached"
  }
}

const millisIn = (input: unknown): number | undefined => {
  if (Duration.isDuration(input)) return Duration.toMillis(input)
  return numberIn(input) ?? (typeof input === "string" ? parseDuration(input) : undefined)
}

/** The value in its one spelling, which reads as itself again. */
export const readValue = ({ accepts, form }: Value, input: unknown, path: Path, problems: Problems): unknown => {
  const wrong = (): undefined => problems.expected(path, expectationOf(form), input)
  switch (form.type) {
    case "number": {
      const number = numberIn(input)
      if (number === undefined && accepts(true)) return booleanIn(input) ?? wrong()
      return !accepts(number) ? wrong() : number === Infinity ? infinite : number
    }
    case "duration": {
      if (accepts(false) && booleanIn(input) === false && numberIn(input) === undefined) return false
      const bare = numberIn(input) ?? 0
      if (bare > 0 && bare < Infinity) {
        return problems.add(path, `${bare} has no unit; write one, such as "${bare}ms" or "${bare}s"`)
      }
      const doubt = typeof input === "string" ? doubtOf(input) : undefined
      if (doubt !== undefined) return problems.add(path, `${show(input)} ${doubt}`)
      const millis = millisIn(input)
      return millis === undefined || !accepts(millis)
        ? wrong()
        : millis === Infinity
          ? infinite
          : formatDuration(millis)
    }
    case "choice": {
      if (typeof input !== "string") return wrong()
      const message = `expected ${expectationOf(form)}, found ${show(input)}`
      return spelled(input, form.values) ?? problems.unknown(path, message, input, form.values)
    }
    case "boolean":
      return booleanIn(input) ?? wrong()
    case "tags": {
      if (typeof input === "string" && spelled(input, ["retryable"]))
        return accepts("retryable") ? "retryable" : wrong()
      const tags = tagsIn(input)
      const bad = tags?.find((tag) => noTag.test(String(tag)))
      if (bad === undefined) return tags ?? wrong()
      return problems.add(path, `${show(bad)} is no error tag; put commas between tags, and fill in any template`)
    }
    case "string":
      return nameIn(input) ?? wrong()
    case "secret": {
      const secret = nameIn(Redacted.isRedacted(input) ? Redacted.value(input) : input)
      if (secret === "<redacted>") return problems.add(path, "this is what a snapshot shows in place of the secret")
      return secret ?? problems.add(path, `expected ${expectationOf(form)}`)
    }
    case "code": {
      const use = nameIn(input)
      return use === undefined ? wrong() : { use }
    }
  }
}

/** A value that has been read, as its strategy takes it. */
export const optionOf = ({ form }: Value, value: unknown): unknown => {
  if (form.type === "duration" && value !== false) return Duration.millis(millisIn(value) ?? 0)
  return form.type === "number" ? (numberIn(value) ?? value) : value
}
