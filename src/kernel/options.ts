export * from "./options/durations.ts"
export * from "./options/schemas.ts"
export * from "./options/validate.ts"
