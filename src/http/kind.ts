/** The HTTP client as a configuration knows it. */
export { Engine } from "./internal/client/client.ts"
export type { ConfiguredClient } from "./internal/client/clientOptions.ts"
export { pacingSchema } from "./internal/pacing/options.ts"
export { clientFields, type ClientParts, clientParts } from "./internal/client/parts.ts"
