import { type ChildProcess, execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

export const listen = async (server: ReturnType<typeof createServer>, port = 0) => {
  await once(server.listen(port, "127.0.0.1"), "listening")
  return (server.address() as AddressInfo).port
}

const freePort = async () => {
  const server = createServer()
  const port = await listen(server)
  await once(server.close(), "close")
  return port
}

/** No node is taken for dead unless a test says so. */
const patient = ["--cluster-node-timeout", "600000", "--repl-diskless-sync-delay", "0"]

/** A `redis-server` of the test's own, on loopback. */
export class Server {
  port = 0
  private child: ChildProcess | undefined
  private folder = ""

  /** With `"member"` it is in cluster mode, but has no slots yet. */
  async start(cluster: boolean | "member" = false) {
    const flags = cluster ? ["--cluster-enabled", "yes", "--cluster-port", String(await freePort()), ...patient] : []
    await this.launch("", ["--save", "", ...flags], "Ready to accept")
    if (cluster !== true) return
    this.cli("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
    while (!this.cli("CLUSTER", "INFO").includes("cluster_state:ok"))
      await new Promise((resolve) => setTimeout(resolve, 100))
  }

  /** As the one Sentinel of a master named "main", which it takes for dead after a second. */
  watch(master: Server) {
    const lines = [
      `monitor main 127.0.0.1 ${master.port} 1`,
      "down-after-milliseconds main 1000",
      "failover-timeout main 5000"
    ]
    return this.launch(lines.map((line) => `sentinel ${line}\n`).join(""), ["--sentinel"], "+monitor")
  }

  private async launch(settings: string, flags: ReadonlyArray<string>, ready: string) {
    this.port ||= await freePort()
    this.folder = mkdtempSync(join(tmpdir(), "redis-"))
    const file = join(this.folder, "redis.conf")
    writeFileSync(file, settings)
    const place = ["--bind", "127.0.0.1", "--port", String(this.port), "--dir", this.folder]
    const child = (this.child = spawn("redis-server", [file, ...place, ...flags]))
    await new Promise((resolve, reject) => {
      child.on("error", reject).on("exit", () => reject(new Error("redis-server did not start")))
      child.stdout.on("data", (text) => String(text).includes(ready) && resolve(undefined))
    })
  }

  cli(...command: Array<string>) {
    return execFileSync("redis-cli", ["-p", String(this.port), ...command], {
      encoding: "utf8",
      timeout: 60_000
    }).trim()
  }

  async stop() {
    const { child } = this
    if (child?.pid === undefined) return
    this.child = undefined
    child.kill("SIGKILL")
    await once(child, "exit")
    rmSync(this.folder, { recursive: true })
  }

  signal(signal: "SIGSTOP" | "SIGCONT") {
    this.child?.kill(signal)
  }
}
