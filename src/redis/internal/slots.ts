/** Which master of a Cluster holds a key. */
import { numberOf, textOf } from "./script.ts"

/** The CRC16 of the key's hash tag, which is ASCII. */
export const slotOf = (key: string): number => {
  let crc = 0
  for (let i = key.indexOf("{") + 1, end = key.indexOf("}"); i < end; i++) {
    crc ^= key.charCodeAt(i) << 8
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff
  }
  return crc % 16_384
}

export interface Range {
  readonly from: number
  readonly to: number
  readonly master: string
}

/** From the reply to `CLUSTER SLOTS`. */
export const rangesIn = (reply: unknown): ReadonlyArray<Range> =>
  (Array.isArray(reply) ? reply : []).flatMap((range: unknown) => {
    const [from, to, node]: Array<unknown> = Array.isArray(range) ? range : []
    if (!Array.isArray(node)) return []
    return { from: numberOf(from), to: numberOf(to), master: `${textOf(node[0])}:${numberOf(node[1])}` }
  })
