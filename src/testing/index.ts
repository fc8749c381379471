export * as Flaky from "./Flaky.ts"
export * as Recorder from "./Recorder.ts"
export * as Simulation from "./Simulation.ts"
