/** The real nginx, on a free port of loopback. */
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"

export const freePort = async (): Promise<number> => {
  const probe = createServer().listen(0, "127.0.0.1")
  await once(probe, "listening")
  const { port } = probe.address() as AddressInfo
  await once(probe.close(), "close")
  return port
}

/** `http` gives the directives of the `http` block. */
export const startNginx = async (
  http: (address: string) => string
): Promise<{ url: string; stop: () => Promise<unknown> }> => {
  const address = `127.0.0.1:${await freePort()}`
  const folder = mkdtempSync(join(tmpdir(), "nginx-"))
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${folder};`)
  writeFileSync(
    join(folder, "nginx.conf"),
    `daemon off; master_process off; pid ${folder}/pid; error_log /dev/null; events { worker_connections 4000; }
    http { access_log off; ${temporary.join(" ")} ${http(address)} }`
  )
  const child = spawn("nginx", ["-c", join(folder, "nginx.conf")], { stdio: "inherit" })
  await sleep(500)
  return {
    url: `http://${address}`,
    stop: () => (child.kill(), once(child, "exit").then(() => rmSync(folder, { recursive: true })))
  }
}
