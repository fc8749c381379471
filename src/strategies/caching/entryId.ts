/** What tells one entry from another. */

/** Two operations never share an entry, though they may share a key. */
export interface EntryId {
  readonly key: string
  readonly operation: string | undefined
}

export const textOf = ({ key, operation }: EntryId): string => JSON.stringify([key, operation])

/** A map that can also find the values of all operations for a key. Operations are few, and keys many. */
export class EntryMap<Value> {
  private readonly operations = new Map<string | undefined, Map<string, Value>>()
  size = 0

  get({ key, operation }: EntryId): Value | undefined {
    return this.operations.get(operation)?.get(key)
  }

  set(id: EntryId, value: Value): void {
    if (this.get(id) === undefined) this.size++
    this.operations.set(
      id.operation,
      (this.operations.get(id.operation) ?? new Map<string, Value>()).set(id.key, value)
    )
  }

  delete({ key, operation }: EntryId): void {
    const values = this.operations.get(operation)
    if (values?.delete(key)) this.size--
    if (values?.size === 0) this.operations.delete(operation)
  }

  /** Those of all keys, if there is none. */
  valuesOf(key: string | undefined): Array<Value> {
    return [...this.operations.values()].flatMap((values) =>
      key === undefined ? [...values.values()] : values.has(key) ? [values.get(key)!] : []
    )
  }
}
