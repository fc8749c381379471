/** The HTTP client as a configuration knows it. */
export { Engine } from "./internal/client.ts"
export type { ConfiguredClient } from "./internal/clientOptions.ts"
export { pacingSchema } from "./internal/pacing/options.ts"
export { clientFields, type ClientParts, clientParts } from "./internal/parts.ts"
