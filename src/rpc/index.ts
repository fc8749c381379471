export * as RpcLimit from "./RpcLimit.ts"
