/**
 * Cloudflare's workerd ties every timer and socket to the request that made it. Code that one request resumes for another
 * may do no I/O, and a request that waits with no timer or socket of its own is ended as hung.
 */
export const isolatesRequests: boolean =
  (globalThis as { navigator?: { userAgent?: string } }).navigator?.userAgent === "Cloudflare-Workers"

/** The result may be called once, from any request. workerd runs a promise's continuation in the request that made it. */
export const inThisRequest = <A>(task: (value: A) => void): ((value: A) => void) => {
  let call!: (value: A) => void
  void new Promise<A>((resolve) => (call = resolve)).then(task)
  return call
}

const pollEvery = 20

/**
 * `resume` for a call that waits for other calls. The result must be called, also if the wait is interrupted. `poll` does
 * what a request that has ended meanwhile may have left undone.
 */
export const waitingForOthers = <A>(resume: (value: A) => void, poll: () => void): ((value: A) => void) => {
  if (!isolatesRequests) return resume
  const timer = setInterval(poll, pollEvery)
  return inThisRequest((value) => {
    clearInterval(timer)
    resume(value)
  })
}
