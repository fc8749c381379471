/** The form in which a caller's key is kept, in memory and in a store. */
import { digestOf } from "../runtime/digest.ts"

/** Tokens, cookies and URLs fit, and so stay readable. It is part of the stored format. */
const longestKey = 4096

const isDigest = (key: string): boolean => key.length === 80 && /^long-key-sha256-[\da-f]{64}$/.test(key)

/**
 * A long key becomes its digest. So does a key that looks like one, or it could name the state of another. The digest is of
 * the key as JSON, since UTF-8 alone would merge all lone surrogates.
 */
export const boundedKey = (key: string): string =>
  key.length > longestKey || isDigest(key) ? `long-key-sha256-${digestOf(JSON.stringify(key))}` : key

/** For a key that is kept long. An engine may hold a part of a text, such as a request's body, as a view of the whole. */
export const ownCopy = (key: string): string => JSON.parse(JSON.stringify(key)) as string
