/** A copy of a configuration that may be shown. */
import * as Redacted from "effect/Redacted"
import { document } from "./document.ts"
import { isData, type Shape } from "./shape.ts"
import type { PipelineConfig } from "./types.ts"

const hide = (shape: Shape | undefined, value: unknown): unknown => {
  if (shape?.type === "value" && shape.form.type === "secret" && typeof value === "string") return Redacted.make(value)
  const within = (key: string): Shape | undefined =>
    shape?.type === "fields" ? shape.fields.get(key) : shape !== undefined && "item" in shape ? shape.item : undefined
  if (Array.isArray(value)) return value.map((item) => hide(within(""), item))
  return isData(value)
    ? Object.fromEntries(Object.entries(value).map(([key, item]) => [key, hide(within(key), item)]))
    : value
}

/** Each secret is a `Redacted`, which prints as `<redacted>` and reads as itself again. */
export const withSecretsHidden = (config: PipelineConfig): PipelineConfig => hide(document, config) as PipelineConfig
