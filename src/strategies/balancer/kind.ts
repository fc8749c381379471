/** What the HTTP client and the configuration build on. */
export { BalancerCore, readingsOfTargets } from "./core.ts"
export { mostTargets, placeFields, type Target } from "./options.ts"
export { type Reader, type Refusal, served, silent, verdictOnRefusal } from "./reading.ts"
export { visitIn } from "./visit.ts"
