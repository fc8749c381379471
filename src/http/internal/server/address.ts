/** A client's address as the key of its limit. */
import * as NetAddress from "effect/net/NetAddress"
import * as Result from "effect/Result"
import { warnOnce } from "../../../kernel/runtime/log.ts"
import { isKeyed, type Limit } from "../../../kernel/server/options.ts"

/** Also as a server on both kinds of address reports it, and with the port that some proxies add. */
const ipv4 = /^(?:::ffff:)?(\d+\.\d+\.\d+\.\d+)(?::\d+)?$/

/** Without brackets, port and zone. */
const bare = (text: string): string => (/^\[(.*)\](:\d+)?$/.exec(text)?.[1] ?? text).split("%", 1)[0]!

/** Text that is no IP address is its own key. */
export const keyOfAddress = (text: string): string => {
  const plain = ipv4.exec(text)?.[1]
  if (plain !== undefined) return plain
  const parsed = Result.getOrUndefined(NetAddress.ipFromString(bare(text)))
  if (parsed === undefined) return text
  const address = NetAddress.toCanonical(parsed)
  if (!NetAddress.isIpv6Address(address)) return NetAddress.formatIp(address)
  const segments = NetAddress.ipv6ToSegments(address)
  const groups = segments.map((segment) => segment.toString(16))
  // Behind NAT64 each address is another IPv4 client. Only the well-known prefix tells where in it that client's address is.
  if (groups.slice(0, 6).join(":") === "64:ff9b:0:0:0:0")
    return segments
      .slice(6)
      .flatMap((segment) => [segment >> 8, segment & 0xff])
      .join(".")
  if (groups.slice(0, 3).join(":") === "64:ff9b:1") return NetAddress.formatIp(address)
  return `${groups.slice(0, 4).join(":")}::/64`
}

/** The default key on a server that knows its connections. It warns where all clients may be sharing one. */
export const keyOfClient = (
  { strategy }: Limit,
  address: string | undefined,
  forwardedFor: string | undefined
): string | undefined => {
  if (address === undefined) {
    if (isKeyed(strategy))
      warnOnce(
        "HttpLimit cannot see the address of this server's clients, so they all share one limit. Give it a `key`."
      )
    return undefined
  }
  if (forwardedFor?.includes(address) === false && isKeyed(strategy)) {
    warnOnce(
      "HttpLimit has had a request with X-Forwarded-For, and has gone by the address of its connection. If a proxy is in front, all clients share one limit: tell the server to trust that proxy, or give HttpLimit a `key`."
    )
  }
  return keyOfAddress(address)
}
