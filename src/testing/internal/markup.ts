/** HTML and SVG from a template in which every value is text unless it is markup already. */
export class Markup {
  readonly text: string

  constructor(text: string) {
    this.text = text
  }
}

type Value = string | number | Markup | ReadonlyArray<Markup>

const render = (value: Value): string => {
  if (value instanceof Markup) return value.text
  if (typeof value === "object") return value.map(render).join("")
  return String(value).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
}

export const markup = (parts: TemplateStringsArray, ...values: ReadonlyArray<Value>): Markup =>
  new Markup(parts.reduce((text, part, i) => text + render(values[i - 1]!) + part))

export const formatted = (value: number): string =>
  value.toLocaleString("en-US", { maximumFractionDigits: value < 10 ? 2 : value < 100 ? 1 : 0 })
