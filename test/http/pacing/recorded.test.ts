import { expect, it } from "vitest"
import { recordedIn } from "../../support/recorded.ts"
import { runGenerated } from "./generated.ts"
import { servers } from "./servers.ts"
import { simulate, workloads } from "./simulate.ts"

const recorded = recordedIn(new URL("recorded.json", import.meta.url))

it.for(Array.from({ length: 320 }, (_, seed) => seed))(
  "rejects only on the word of generated server %i, and paces as recorded",
  async (seed) => {
    const { about, endings, millis, ownLimit, quota, refused, sent, sentAt, toldToWait } = await runGenerated(seed)
    if (!toldToWait && !ownLimit) expect(endings).not.toHaveProperty("RateLimiterRejected")
    const ends = Object.entries(endings)
      .map(([ending, count]) => `${count} × ${ending}`)
      .join(", ")
    recorded(
      `${seed}: ${about}`,
      `${ends} in ${Math.round(millis)} ms; ${sent} sent, on average at ${Math.round(sentAt / sent)} ms; ${refused} refused; ${quota}`
    )
  }
)

it.for(
  Object.keys(servers).flatMap((server) =>
    ["steady", "3 clients", "above"].map((workload) => [server, workload] as const)
  )
)("paces as recorded: %s, %s", async ([server, workload]) => {
  const model = servers[server]!
  const preset = workload === "above" ? "interactive" : "batch"
  const { completed, millis, refusals } = await simulate(
    model,
    workloads[workload]!,
    preset,
    1,
    Math.round(model.burst + 60)
  )
  recorded(`${server}, ${workload}`, `${completed} in ${Math.round(millis)} ms; ${refusals} refused`)
})
