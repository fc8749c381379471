/** Turns options that have been read into those that a strategy takes. */
import type { Path } from "./problems.ts"
import { type Data, type Fields, isData, referenceIn, type Shape, type Value } from "./shape.ts"
import { optionOf } from "./values.ts"

/** Supplies what is not data. */
export interface Supplier {
  attached(name: string, shape: Value, path: Path): unknown
  /** `value` is a budget's options, or `{ use: name }`. */
  budget(value: unknown, path: Path): unknown
}

const convert = (shape: Shape, value: unknown, path: Path, supplier: Supplier): unknown => {
  if (shape.type === "fields") return value === false ? false : optionsOf(shape, value, path, supplier)
  if (shape.type === "budget") return supplier.budget(value, path)
  if (shape.type === "list" && Array.isArray(value)) {
    return value.map((item, index) => convert(shape.item, item, [...path, index], supplier))
  }
  if (shape.type === "named" && isData(value)) {
    return Object.fromEntries(
      Object.entries(value).map(([name, item]) => [name, convert(shape.item, item, [...path, name], supplier)])
    )
  }
  if (shape.type !== "value") return value
  const name = referenceIn(value)
  return name === undefined ? optionOf(shape, value) : supplier.attached(name, shape, path)
}

export const optionsOf = ({ fields }: Fields, value: unknown, path: Path, supplier: Supplier): Data =>
  Object.fromEntries(
    Object.entries(isData(value) ? value : {}).map(([key, inner]) => [
      key,
      convert(fields.get(key)!, inner, [...path, key], supplier)
    ])
  )
