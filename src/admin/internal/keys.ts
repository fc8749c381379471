/** How a key is shown. It may be anything that a caller sent, a credential included. */
import * as Result from "effect/Result"

const longestLabel = 120

const credentials = [
  /\bbearer\s+\S|\b(basic|token)\s+\S{8}/i,
  /(key|token|secret|password)=/i,
  /:\/\/[^/]*@/,
  /\b(sk|pk|rk|gh[opsu]|github_pat|glpat|xox[a-z])[-_]\S{6}|\beyJ\S{8}|\bAKIA\w{12}/,
  // A long run of letters and digits. The hyphens of a UUID keep it below this.
  /(?=[a-z_]*\d)(?=[\d_]*[a-z])\w{24}/i
]

const isOrigin = (key: string): boolean => URL.canParse(key) && new URL(key).origin === key

export class KeyNames {
  private readonly own: ((key: string) => string) | undefined
  private readonly salts = crypto.getRandomValues(new Uint32Array(2))

  constructor(own: KeyNames["own"]) {
    this.own = own
  }

  /** Two lanes of FNV-1a. The salts last only as long as the process, so an id says nothing of its key. */
  idOf(key: string): string {
    return Array.from(this.salts, (salt) => {
      let hash = salt
      for (let i = 0; i < key.length; i++) {
        hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193)
        hash ^= hash >>> 15
      }
      return (hash >>> 0).toString(16).padStart(8, "0")
    }).join("")
  }

  /** In HTTP, a key that is no origin names an account, often by its token. */
  labelOf(key: string, isHttp: boolean): string {
    const start = key.slice(0, 4 * longestLabel)
    const isSecret = (): boolean =>
      key !== "" && !isOrigin(start) && (isHttp || credentials.some((pattern) => pattern.test(start)))
    const hidden = (): string => `hidden ${this.idOf(key).slice(0, 6)}`
    const { own = () => (isSecret() ? hidden() : key) } = this
    const text = Result.getOrElse(
      Result.try(() => `${own(key)}`),
      hidden
    )
    return text.length > longestLabel ? `${text.slice(0, longestLabel)}…` : text
  }
}
