/** A text's SHA-256, at once. Where the runtime has Node's crypto, that is several times as fast as our own. */
import { sha256 } from "../../algorithms/sha256.ts"

interface Crypto {
  createHash(name: "sha256"): { update(text: string): { digest(encoding: "hex"): string } }
}

interface Runtime {
  readonly process?: { getBuiltinModule?(name: string): Crypto | undefined }
}

export const digestOf = (text: string): string => {
  const crypto = (globalThis as Runtime).process?.getBuiltinModule?.("node:crypto")
  return crypto?.createHash("sha256").update(text).digest("hex") ?? sha256(new TextEncoder().encode(text))
}
