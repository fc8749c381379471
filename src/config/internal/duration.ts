/** Durations as people write them. */

const [second, minute, hour, day, week] = [1000, 60_000, 3_600_000, 86_400_000, 604_800_000]

const units: ReadonlyArray<readonly [RegExp, millis: number]> = [
  [/^(ns|nanos?|nanoseconds?)$/, 1e-6],
  [/^([uµμ]s|micros?|microseconds?)$/, 1e-3],
  [/^(ms|msecs?|millis?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, second],
  [/^(m|mins?|minutes?)$/, minute],
  [/^(h|hrs?|hours?)$/, hour],
  [/^(d|days?)$/, day],
  [/^(w|weeks?)$/, week]
]

const amount = String.raw`(\d+(?:\.\d+)?|\.\d+)`

/** `200ms`, `1m30s`, `2 seconds`. The units must get smaller, so that `1m 1m` is not taken for two minutes. */
const withUnits = (text: string): number | undefined => {
  let [total, read, previous] = [0, 0, Infinity]
  for (const [part, count, name = ""] of text.matchAll(new RegExp(String.raw`\s*${amount}\s*(\p{L}+)`, "guy"))) {
    const unit = units.find(([pattern]) => pattern.test(name))?.[1]
    if (unit === undefined || unit >= previous) return undefined
    total += Number(count) * unit
    read += part.length
    previous = unit
  }
  return read > 0 && read === text.length ? total : undefined
}

const sum = (match: RegExpExecArray | null, sizes: ReadonlyArray<number>): number | undefined =>
  match === null ? undefined : sizes.reduce((total, size, i) => total + Number(match[i + 1] ?? 0) * size, 0)

/** ISO 8601, without years and months, which have no fixed length. */
const iso = new RegExp(`^p(?!$)(?:${amount}w)?(?:${amount}d)?(?:t(?!$)(?:${amount}h)?(?:${amount}m)?(?:${amount}s)?)?$`)

/** .NET's TimeSpan. It needs all three fields, since `01:30` can be read in two ways. */
const clock = /^(?:(\d+)\.)?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/

const longestText = 100

/** The milliseconds, to the nanosecond, or `undefined` if the text is no duration. */
export const parseDuration = (input: string): number | undefined => {
  const text = input.trim().toLowerCase()
  if (text.length > longestText) return undefined
  const millis =
    withUnits(text) ??
    sum(iso.exec(text), [week, day, hour, minute, second]) ??
    sum(clock.exec(text), [day, hour, minute, second])
  return millis === undefined || millis > Number.MAX_SAFE_INTEGER ? undefined : Number(millis.toFixed(6))
}

/** Why a text that looks like a duration may mean months, which have no fixed length. */
export const doubtOf = (input: string): string | undefined => {
  const text = input.trim()
  if (/^p[\d.y]*\d[ym]/i.test(text))
    return 'counts months or years, which have no fixed length; write days, as in "P30D", or minutes, as in "PT1M"'
  return /^[\d.]/.test(text) && /[\d\s]M(?!\p{L})/u.test(text)
    ? 'is ambiguous, since M may be minutes or months; write "m" for minutes, or days, as in "30d"'
    : undefined
}

/** In the largest unit that gives a whole number. */
export const formatDuration = (millis: number): string => {
  const sizes = Object.entries({ d: day, h: hour, m: minute, s: second })
  const [name, size] = sizes.find(([, size]) => millis >= size && millis % size === 0) ?? ["ms", 1]
  return `${millis / size}${name}`
}
