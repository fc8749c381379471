/** The typed rejections, and the defect for a bad option. All are Schema classes, so they cross RPC and HttpApi. */
export * from "../kernel/errors/errors.ts"
