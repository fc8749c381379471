/** Pacing against models of servers, on virtual time: `npm run bench:pacing [-- part of a name [seed]]`. */
import { nginx, servers, unreliable } from "../test/http/pacing/servers.ts"
import { judge, type Result, simulate, workloads } from "../test/http/pacing/simulate.ts"
import { printTable } from "./harness.ts"

const [wanted = "", seed = "1"] = process.argv.slice(2)
const rows = [
  ["Server", "Workload", "Calls", "batch", "Plain retries", "AWS adaptive", "No options", "Plain in 30 s", "Misses"]
]
for (const [server, model] of Object.entries(servers)) {
  for (const [name, workload] of Object.entries(workloads)) {
    if (!`${server} ${name}`.includes(wanted)) continue
    const { batch, ideal, interactive, misses, plain, plain30 } = await judge(model, workload, Number(seed))
    const cell = ({ completed, millis, refusals }: Result) =>
      `${completed}, ${refusals}, ${(millis / ideal.millis).toFixed(2)}×`
    const aws = await simulate(model, workload, "aws", Number(seed))
    rows.push([
      server,
      name,
      `${batch.calls}`,
      ...[batch, plain, aws, interactive, plain30].map(cell),
      misses.join(", ")
    ])
  }
}
console.log("A cell is the calls completed, the refusals drawn, and the time over the ideal.\n")
printTable(rows)
console.log(`${rows.filter((row) => row.at(-1) === "").length} of ${rows.length - 1} meet every bound.`)

for (const status of [503, 429]) {
  for (const callers of [1, 10]) {
    const run = (contender: "batch" | "plain") =>
      simulate(unreliable(0.3, status), { callers }, contender, Number(seed), 300)
    const ratio = (await run("batch")).millis / (await run("plain")).millis
    console.log(
      `30% random ${status}s, ${callers} at a time: batch takes ${ratio.toFixed(2)} times as long as plain retries.`
    )
  }
}

const far = { callers: 50, roundTrip: [20, 80] } as const
for (const contender of ["interactive", "batch", "plain"] as const) {
  const { completed, refusals } = await simulate(nginx(100, 20, 429), far, contender, Number(seed), 1000)
  console.log(
    `nginx at 100 a second, 50 at a time, ${contender}: ${completed} of 1000 completed, ${refusals} refusals.`
  )
}

for (const [name, model] of Object.entries({
  "15% random 503s": unreliable(0.15),
  "A rolling deploy": unreliable(0.25, 503, true)
})) {
  const mean = async (contender: "interactive" | "batch" | "plain") => {
    const { times } = await simulate(model, { arrivals: 0.2 }, contender, Number(seed), 1000)
    return `${(times.reduce((sum, each) => sum + each) / times.length).toFixed(0)} ms (${contender})`
  }
  console.log(
    `${name}, 20 a second: a success takes ${await mean("interactive")}, ${await mean("batch")}, ${await mean("plain")}.`
  )
}
