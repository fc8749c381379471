/**
 * Which lane a request belongs in. All start in one. A credential that comes again gets its own, as does a quota that the
 * server names, and a route whose figures or whose answer show that another's limit is not about it.
 */
import { Recent } from "../../../algorithms/recent.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { Lane, type PacedCall } from "./lane.ts"
import type { PacingSettings } from "./options.ts"
import { anyone, type Subject } from "./subject.ts"

const mostLanes = 1000
const mostRemembered = 5000

/** So many templates in a row with one name for their quota make that the name for those that are not known yet. */
const usualAfter = 16

interface History {
  served: number
  /** It has been refused, or has been told a figure. */
  limited: boolean
  spared: boolean
}

export class Lanes {
  readonly main: Lane
  private readonly options: PacingSettings
  private readonly others = new Map<string, Lane>()
  /** The server's names for the quotas of routes, templates and sections, and each name by itself. */
  private readonly names = new Recent<string>(mostRemembered)
  /** For each credential, the request that was first seen with it. */
  private readonly credentials = new Recent<WeakRef<object>>(mostRemembered)
  /** What each template has met since the server first spoke of a limit. */
  private readonly histories = new Recent<History>(mostRemembered)
  private refusals = 0
  /** The name that the latest new templates were given, and how many in a row. */
  private latest = { name: "", templates: 0 }
  private news = 0
  /** The credential that the main lane is about. */
  private owner: string | undefined = undefined

  constructor(options: PacingSettings) {
    this.options = options
    this.main = this.fresh()
  }

  /** Whether nothing has been heard that could depend on who is asking. */
  get isUndivided(): boolean {
    return this.owner === undefined
  }

  all(): ReadonlyArray<Lane> {
    return [this.main, ...this.others.values()]
  }

  /** Whether an earlier request than this one had the credential. One that is new for each request never has. */
  hasSeen(credential: string, request: object): boolean {
    const first = this.credentials.get(credential) ?? new WeakRef(request)
    this.credentials.set(credential, first)
    return first.deref() !== request
  }

  laneFor(call: PacedCall): Lane {
    if (this.isUndivided) return this.main
    const subject = call.subject()
    const { credential, template } = subject
    const account = credential !== this.owner && call.isRegular() ? credential || "none" : ""
    const name = this.nameOf(subject)
    const own = this.others.get(this.idOf(subject))
    if (own !== undefined) return own
    if (this.histories.get(template)?.spared) return this.open(`${account} spared`, call)
    if (name !== undefined) return this.open(`${account} ${subject.parent} ${name}`, call)
    return account === "" ? this.main : this.open(account, call)
  }

  /** A lane for the subject alone. */
  split(call: PacedCall, firstBurst?: number): Lane {
    return this.open(this.idOf(call.subject()), call, firstBurst)
  }

  /** The subject belongs where it came from after all. */
  merge(subject: Subject): void {
    this.others.delete(this.idOf(subject))
  }

  /** Notes that the server has spoken of its limits. Returns whether any call may now belong in another lane. */
  hear(subject: Subject, quotaName: string | undefined, refused: boolean): boolean {
    const first = this.isUndivided
    this.owner ??= subject.credential
    this.histories.set(subject.template, { served: 0, limited: true, spared: false })
    if (refused) this.refusals++
    if (quotaName === undefined || subject === anyone) return first
    const isNews = this.nameOf(subject) !== quotaName
    const isNewName = this.names.get(`${quotaName}!`) === undefined
    if (this.names.get(`${subject.template}*`) === undefined)
      this.latest = { name: quotaName, templates: this.latest.name === quotaName ? this.latest.templates + 1 : 1 }
    for (const key of [subject.route, `${subject.template}*`, `${subject.section}/`, `${quotaName}!`])
      this.names.set(key, quotaName)
    this.merge(subject)
    return first || isNewName || (isNews && this.isWorthSorting())
  }

  /**
   * Notes an answer that says nothing of any limit. Returns whether that shows the template to be outside the limits that
   * others have met: they are told figures and it is not, or they keep being refused and it is not.
   */
  spare(subject: Subject, besideFigures: boolean): boolean {
    const history = this.histories.get(subject.template) ?? { served: 0, limited: false, spared: false }
    this.histories.set(subject.template, history)
    if (history.limited || history.spared) return false
    history.spared = besideFigures || (++history.served >= 2 && this.refusals >= 1)
    return history.spared && this.isWorthSorting()
  }

  /** Sorting visits every waiter, so it becomes rarer if there is news with each answer. A call in the wrong lane is still heard right. */
  private isWorthSorting(): boolean {
    return ++this.news <= 64 || Number.isInteger(Math.log2(this.news))
  }

  private nameOf({ route, section, template }: Subject): string | undefined {
    const { latest, names } = this
    const known = names.get(route) ?? names.get(`${template}*`) ?? names.get(`${section}/`)
    return known ?? (latest.templates >= usualAfter ? latest.name : undefined)
  }

  private idOf({ credential, route }: Subject): string {
    return `${credential}@${route}`
  }

  private fresh(firstBurst: number = this.options.eager ? 4 : Infinity): Lane {
    return new Lane(this.options, firstBurst)
  }

  private open(id: string, call: PacedCall, firstBurst?: number): Lane {
    const lane = this.others.get(id) ?? this.fresh(firstBurst)
    this.others.delete(id)
    if (this.others.size >= mostLanes) this.makeRoom(now(call.clock))
    this.others.set(id, lane)
    return lane
  }

  /** A lane that is dropped goes on serving its own waiters. */
  private makeRoom(time: number): void {
    let looked = 0
    for (const [id, lane] of this.others) {
      if (lane.atRest(time) || ++looked === 8) return void this.others.delete(id)
    }
  }
}
