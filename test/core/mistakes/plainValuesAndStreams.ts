import { Stream } from "effect"
import { Fallback, Hedging, Pipeline, Retry } from "effect-resilience"

class Service extends Pipeline.Service<Service>()("service", [Retry.make()]) {}

export const fallback = Fallback.make({ action: () => "cached" })
export const hedging = Hedging.make({ action: () => "cached" })
export const stream = Stream.make(1).pipe(Service.protect)
