/** What the HTTP client and the configuration build on. */
export { BalancerCore, readingsOfTargets } from "./core.ts"
export { mostTargets, placeFields, type Target } from "./options.ts"
export { forbidden, type Reader, type Refusal, type Rest, served, silent, verdictOnRefusal } from "./reading.ts"
export { visitIn } from "./visit.ts"
