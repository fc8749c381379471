/** What the HTTP client and the configuration build on. */
export { make } from "./Balancer.ts"
export { BalancerCore, readingsOfTargets } from "./core.ts"
export { checkedTargets, mostTargets, placeFields, type Target } from "./options.ts"
export { type Reader, type Refusal, served, silent, verdictOnRefusal } from "./reading.ts"
export { visitIn } from "./visit.ts"
