/** Whom a lane's limit is known to hold for, and when a call that differs is let out to find out. */
import { Recent } from "../../../algorithms/recent.ts"
import { anyone, type Subject } from "./subject.ts"

/** Finding out is not worth a refusal for a shorter wait. */
const worthFindingOut = 5000

/** After so many calls have found the limit to hold for them too, it is taken to hold for all. */
const enoughFailures = 3

/** Even then, one call finds out in this time. */
const tryAgainAfter = 10_000

export class QuotaScope {
  /** Calls that are finding out now. */
  trials = 0
  private readonly known = new Recent<true>(256)
  private failures = 0
  private someWereSpared = false
  private triedAt = -Infinity
  private last: Subject | undefined = undefined
  /** How often one figure has followed from another's, for a different template. */
  private signsOfOneQuota = 0

  /** The limit has been seen to hold for the subject. */
  add(subject: Subject, byFigure: boolean): void {
    const { last } = this
    if (byFigure && last?.credential === subject.credential && last.template !== subject.template)
      this.signsOfOneQuota++
    this.known.set(subject.credential + subject.route, true)
    this.known.set(subject.credential + subject.template + "*", true)
    if (!byFigure) this.known.set(`${subject.variant}?`, true)
    this.last = subject
  }

  isLikeRefused(subject: Subject): boolean {
    return subject !== anyone && this.known.get(`${subject.variant}?`) === true
  }

  /** A pause that no figure explains is known to hold only for the call that met it. */
  restart(): void {
    this.known.clear()
    this.failures = this.signsOfOneQuota = 0
  }

  differsFromLast({ credential, route }: Subject): boolean {
    return this.last !== undefined && (this.last.credential !== credential || this.last.route !== route)
  }

  isInDoubt(call: { readonly subject: () => Subject }): boolean {
    return this.trials > 0 && this.isStranger(call.subject())
  }

  /** Whether the call is to find out, given that it would otherwise `wait`, or be `refused`. */
  shouldTry(subject: Subject, wait: number, refused: boolean, time: number): boolean {
    if (!this.isStranger(subject) || (this.trials >= 2 && !this.someWereSpared)) return false
    const sameCredential = subject.credential === this.last?.credential
    const sameKind = this.known.get(subject.credential + subject.template + "*")
    const lost = refused || wait > 60_000
    if (!lost && (wait <= worthFindingOut || sameKind || (sameCredential && this.signsOfOneQuota >= 2))) return false
    return this.failures < enoughFailures || time - this.triedAt >= tryAgainAfter
  }

  begin(time: number): void {
    this.trials++
    this.triedAt = time
  }

  /** `held` is whether the limit held for the subject too, or `undefined` if the call did not find out. */
  end(subject: Subject, held: boolean | undefined): void {
    this.trials--
    if (held === undefined) return
    this.someWereSpared = !held
    this.failures = held ? this.failures + 1 : 0
    if (!held) return
    this.add(subject, false)
    this.known.set(subject.credential + subject.template + "!", true)
  }

  private isStranger(subject: Subject): boolean {
    const { credential, route, template } = subject
    return subject !== anyone && !this.known.get(credential + route) && !this.known.get(`${credential + template}!`)
  }
}
