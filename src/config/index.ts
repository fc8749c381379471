export { InvalidConfig, UnknownPipeline } from "./Errors.ts"
export * as PipelineConfig from "./PipelineConfig.ts"
export * as Registry from "./Registry.ts"
