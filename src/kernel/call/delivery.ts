/** A response on its way to the client. The handler's call is over, but what it has occupied is not yet free. */
export class Delivery {
  private releases: Array<() => void> = []
  private isOver = false

  get isAwaited(): boolean {
    return this.releases.length > 0
  }

  /** Calls `release` once the response has been sent or the client has left. */
  after(release: () => void): undefined {
    if (this.isOver) release()
    else this.releases.push(release)
  }

  /** For when the responses so far will not be sent, since another attempt begins. */
  releaseAll(): void {
    const { releases } = this
    this.releases = []
    for (const release of releases) release()
  }

  end(): void {
    this.isOver = true
    this.releaseAll()
  }
}
