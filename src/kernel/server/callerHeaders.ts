/** The headers in which a caller states its deadline and priority. A value that makes no sense is ignored. */
import { priorities, type Priority } from "../call/ambient.ts"

export type HeaderOf = (name: string) => string | undefined

/** No caller waits for more than a day, so a larger figure is a point in time or has the wrong unit. */
const longestTimeout = 86_400_000

const grpcUnits: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 }

const millisIn = (text: string = ""): number => (/^\d+(\.\d+)?$/.test(text) ? Number(text) : NaN)

const grpcMillisIn = (text: string = ""): number =>
  /^\d{1,8}[HMSmun]$/.test(text) ? Number(text.slice(0, -1)) * grpcUnits[text.at(-1)!]! : NaN

/** The milliseconds that the caller will wait, by the header that gives the fewest, or infinity. */
export const timeoutIn = (header: HeaderOf): number =>
  // The handler of a WebSocket runs for as long as its connection.
  header("upgrade")?.toLowerCase() === "websocket"
    ? Infinity
    : Math.min(
        ...[
          millisIn(header("resilience-timeout")),
          grpcMillisIn(header("grpc-timeout")),
          // To Envoy, 0 is no timeout.
          millisIn(header("x-envoy-expected-rq-timeout-ms")) || NaN
        ].filter((millis) => millis <= longestTimeout)
      )

export const priorityIn = (header: HeaderOf): Priority | undefined => {
  const stated = header("resilience-priority")
  return priorities.find((priority) => priority === stated)
}

/** For a client that propagates. `timeout` is the milliseconds that it has left, or infinity. */
export const callerHeaders = (timeout: number, priority: Priority): Readonly<Record<string, string>> => ({
  ...(timeout <= longestTimeout ? { "resilience-timeout": String(Math.max(0, Math.ceil(timeout))) } : {}),
  "resilience-priority": priority
})
