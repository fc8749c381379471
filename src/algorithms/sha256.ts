/** SHA-256 as FIPS 180-4 defines it. The web platform's own is asynchronous, and a key is needed at once. */

const primes = (count: number): ReadonlyArray<number> => {
  const found: Array<number> = []
  for (let n = 2; found.length < count; n++) if (found.every((prime) => n % prime !== 0)) found.push(n)
  return found
}

/** The first 32 bits after the point. */
const fractionOf = (root: number): number => Math.floor((root % 1) * 2 ** 32)

const initial = /* @__PURE__ */ Int32Array.from(/* @__PURE__ */ primes(8), (prime) => fractionOf(Math.sqrt(prime)))
const constants = /* @__PURE__ */ Int32Array.from(/* @__PURE__ */ primes(64), (prime) => fractionOf(Math.cbrt(prime)))

const rotated = (word: number, by: number): number => (word >>> by) | (word << (32 - by))

/** Mixes the whole blocks of `bytes` into `state`. */
const absorb = (state: Int32Array, bytes: Uint8Array): void => {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  const words = new Int32Array(64)
  for (let block = 0; block + 64 <= bytes.length; block += 64) {
    for (let i = 0; i < 16; i++) words[i] = view.getInt32(block + 4 * i)
    for (let i = 16; i < 64; i++) {
      const far = words[i - 15]!
      const near = words[i - 2]!
      const first = rotated(far, 7) ^ rotated(far, 18) ^ (far >>> 3)
      const second = rotated(near, 17) ^ rotated(near, 19) ^ (near >>> 10)
      words[i] = words[i - 16]! + first + words[i - 7]! + second
    }
    // oxfmt-ignore
    let a = state[0]!, b = state[1]!, c = state[2]!, d = state[3]!, e = state[4]!, f = state[5]!, g = state[6]!, h = state[7]!
    for (let i = 0; i < 64; i++) {
      const choice = (rotated(e, 6) ^ rotated(e, 11) ^ rotated(e, 25)) + ((e & f) ^ (~e & g))
      const majority = (rotated(a, 2) ^ rotated(a, 13) ^ rotated(a, 22)) + ((a & b) ^ (a & c) ^ (b & c))
      const sum = (h + choice + constants[i]! + words[i]!) | 0
      h = g
      g = f
      f = e
      e = (d + sum) | 0
      d = c
      c = b
      b = a
      a = (sum + majority) | 0
    }
    const mixed = [a, b, c, d, e, f, g, h]
    for (let i = 0; i < 8; i++) state[i] = state[i]! + mixed[i]!
  }
}

/** As 64 hex digits. */
export const sha256 = (bytes: Uint8Array): string => {
  const state = initial.slice()
  absorb(state, bytes)
  const rest = bytes.length % 64
  const end = new Uint8Array(rest < 56 ? 64 : 128)
  end.set(bytes.subarray(bytes.length - rest))
  end[rest] = 0x80
  new DataView(end.buffer).setBigUint64(end.length - 8, BigInt(8 * bytes.length))
  absorb(state, end)
  return Array.from(state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join("")
}
