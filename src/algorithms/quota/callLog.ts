/** The latest calls to a server that refuses some, in the order in which they were sent, since answers come in any order. */

export interface Ticket {
  readonly number: number
  readonly sentAt: number
  /** The pace at which it went, in calls for each millisecond. */
  readonly rate: number
  /** `"void"` if it says nothing of a limit. */
  fate: "open" | "served" | "refused" | "void"
}

/** Refusals in a row. */
export interface Run {
  readonly first: Ticket
  readonly length: number
}

const mostKept = 512

/** Fewer refusals than this say nothing, and fewer accepted calls prove no rate. */
const fewestRefusals = 3
const fewestAccepted = 4

/** A refusal comes quickly and a success may not. So a call is taken as accepted after this many times a refusal's latency. */
const silenceAccepts = 3

export class CallLog {
  /** The refused call that was sent last. */
  newest: Ticket
  /** How long the slowest refusals have lately taken to come. */
  latency = 0
  private readonly calls: Array<Ticket> = []

  constructor(refused: Ticket) {
    this.newest = refused
  }

  add(call: Ticket): void {
    const { calls } = this
    if (calls.length >= mostKept) calls.shift()
    const index = calls.findLastIndex(({ number }) => number <= call.number)
    if (calls[index] !== call) calls.splice(index + 1, 0, call)
  }

  refuse(call: Ticket, time: number): void {
    this.add(call)
    this.latency = Math.max(time - call.sentAt, 0.95 * this.latency)
    if (call.number > this.newest.number) this.newest = call
  }

  /** The run that ends with a refused call. */
  runTo(last: Ticket, time: number): Run {
    let run = { first: last, length: 0 }
    for (const call of this.backFrom(last)) {
      if (this.isAccepted(call, time)) break
      if (call.fate === "refused") run = { first: call, length: run.length + 1 }
    }
    return run
  }

  /** How strongly the latest calls speak against a mere chance of `share`, as the logarithm of a likelihood ratio. */
  evidenceAgainst(share: number): number {
    let [strongest, refused, voided] = [0, 0, 0]
    for (const { fate, number } of this.backFrom(this.newest)) {
      if (fate === "void") voided++
      if (fate !== "refused" || ++refused < fewestRefusals) continue
      const others = this.newest.number - number + 1 - refused - voided
      const seen = refused / (refused + others)
      const ofOthers = others === 0 ? 0 : others * Math.log((1 - seen) / (1 - share))
      if (seen > share) strongest = Math.max(strongest, refused * Math.log(seen / share) + ofOthers)
    }
    return strongest
  }

  /**
   * The rate that the server has `proven` to allow, and the one that is `likely`, or 0, by so many `accepted` calls. At a refusal it has nothing to spare,
   * so what it accepts from then on is no saved-up burst.
   */
  rates(time: number): { readonly proven: number; readonly likely: number; readonly accepted: number } {
    const end = this.runTo(this.newest, time).first
    let [accepted, proven, overall] = [0, 0, 0]
    for (const call of this.backFrom(end)) {
      if (this.isAccepted(call, time)) accepted++
      if (call.fate !== "refused") continue
      // Calls overtake each other, so the span may be longer for the server. And the first token may have been all but earned.
      const span = end.sentAt - call.sentAt + this.latency + 1
      if (accepted >= fewestAccepted) proven = Math.max(proven, (accepted - 1) / span)
      overall = accepted / span
    }
    return { proven, likely: Math.max(proven, overall), accepted }
  }

  private isAccepted({ fate, sentAt }: Ticket, time: number): boolean {
    return fate === "served" || (fate === "open" && time - sentAt > silenceAccepts * this.latency + 50)
  }

  private backFrom({ number }: Ticket): ReadonlyArray<Ticket> {
    return this.calls.filter((call) => call.number <= number).toReversed()
  }
}
