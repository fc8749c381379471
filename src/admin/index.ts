export * as Admin from "./Admin.ts"
