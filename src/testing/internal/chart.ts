/** A line chart as an SVG that needs no script, font or style from outside. */
import { formatted, type Markup, markup } from "./markup.ts"

export interface Line {
  readonly name: string
  /** Seconds, and a value or a gap. */
  readonly points: ReadonlyArray<readonly [number, number | undefined]>
}

export interface Chart {
  readonly title: string
  readonly seconds: number
  /** Where the script changes something, in seconds. */
  readonly marks: ReadonlyArray<number>
  readonly lines: ReadonlyArray<Line>
  /** Drawn in grey, to compare the lines with. */
  readonly reference?: Line | undefined
}

/** The Okabe–Ito colours, which stay apart for colour-blind readers. */
const colours = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
const [width, left, right, top, bottom, legendRow] = [520, 52, 504, 36, 206, 18]

/** Round values from zero to at least `highest`. */
const ticks = (highest: number, count: number): Array<number> => {
  const rough = (highest || 1) / count
  const power = 10 ** Math.floor(Math.log10(rough))
  const step = power * [1, 2, 5, 10].find((factor) => power * factor >= rough)!
  return Array.from({ length: Math.ceil((highest || 1) / step) + 1 }, (_, i) => i * step)
}

export const chart = ({ lines, marks, reference, seconds, title }: Chart): Markup => {
  const styled = [
    ...(reference === undefined ? [] : [{ ...reference, colour: "#8c8c8c", dash: "2 3" }]),
    ...lines.map((line, i) => ({
      ...line,
      colour: colours[i % colours.length]!,
      dash: i < colours.length ? "none" : "6 3"
    }))
  ]
  const highest = styled.flatMap(({ points }) => points).reduce((most, [, value = 0]) => Math.max(most, value), 0)
  const levels = ticks(highest, 4)
  const x = (time: number): string => (left + (time / seconds) * (right - left)).toFixed(1)
  const y = (value: number): string => (bottom - (value / levels.at(-1)!) * (bottom - top)).toFixed(1)
  const path = ({ points }: Line): string =>
    points
      .map(([time, value], i) =>
        value === undefined ? "" : `${points[i - 1]?.[1] === undefined ? "M" : "L"}${x(time)} ${y(value)}`
      )
      .join("")

  const grid = levels.map(
    (level) =>
      markup`<path d="M${left} ${y(level)}H${right}" stroke="#e6e6e6"/><text x="${left - 6}" y="${y(level)}" dy="4" text-anchor="end">${formatted(level)}</text>`
  )
  const times = ticks(seconds, 6)
    .filter((time) => time <= seconds)
    .map((time) => markup`<text x="${x(time)}" y="${bottom + 16}" text-anchor="middle">${formatted(time)} s</text>`)
  const changes = marks.map(
    (time) => markup`<path d="M${x(time)} ${top}V${bottom}" stroke="#bbb" stroke-dasharray="4 4"/>`
  )
  const drawn = styled.map((line, i) => {
    const row = bottom + 38 + i * legendRow
    return markup`<path d="${path(line)}M${left} ${row - 4}h20" fill="none" stroke="${line.colour}" stroke-width="2" stroke-dasharray="${line.dash}" stroke-linejoin="round"/><text x="${left + 26}" y="${row}">${line.name}</text>`
  })
  const height = bottom + 30 + styled.length * legendRow
  return markup`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" role="img" aria-label="${title}" font-family="system-ui, sans-serif" font-size="12" fill="#444"><rect width="${width}" height="${height}" fill="#fff"/><text x="${left}" y="20" font-size="14" font-weight="600" fill="#111">${title}</text>${grid}${times}${changes}${drawn}</svg>`
}
