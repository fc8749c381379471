export * as Guard from "./Guard.ts"
export { resilient } from "./resilient.ts"
