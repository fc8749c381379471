/** The body of a `Request` for a second attempt. The first takes it from the `Request` itself. */

/** A longer body is sent once, and not held in memory. */
const largestRecording = 1024 * 1024

/** A body that is in memory is read within a few turns of the event loop. One that is not may never end. */
const longestWait = 50

const withoutCors = (request: Request): Request | undefined => {
  try {
    return new (request.constructor as typeof Request)(request, { method: "POST", mode: "no-cors", cache: "default" })
  } catch {
    return undefined
  }
}

/** Node and Chromium refuse that mode just to a body that came from a stream. Elsewhere, any body may be recorded. */
const unlessStreamed = (copy: Request): Request | undefined => {
  const accepted = withoutCors(copy)
  if (accepted !== undefined) return accepted
  if (withoutCors(new Request(copy.url, { method: "POST", body: "" })) === undefined) return copy
  void copy.body?.cancel().catch(() => {})
  return undefined
}

const read = async (reader: ReadableStreamDefaultReader<Uint8Array<ArrayBuffer>>): Promise<Blob | undefined> => {
  const chunks: Array<Uint8Array<ArrayBuffer>> = []
  for (let size = 0; size <= largestRecording; size += chunks.at(-1)!.byteLength) {
    const { done, value } = await reader.read()
    // It has no type, so that it adds no header.
    if (done) return new Blob(chunks)
    chunks.push(value)
  }
  return undefined
}

/** Takes a clone of the request. Gives `undefined` for a body that is a stream, or too long. */
export const recordBody = async (copy: Request): Promise<Blob | undefined> => {
  const reader = unlessStreamed(copy)?.body?.getReader()
  if (reader === undefined) return undefined
  let timer: ReturnType<typeof setTimeout> | undefined
  const late = new Promise<undefined>((resolve) => (timer = setTimeout(() => resolve(undefined), longestWait)))
  try {
    return await Promise.race([read(reader).catch(() => undefined), late])
  } finally {
    clearTimeout(timer)
    // Otherwise the copy would hold all that the first attempt reads.
    void reader.cancel().catch(() => {})
  }
}
