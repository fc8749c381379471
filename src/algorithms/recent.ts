/** A map that holds only the keys that were set last. */
export class Recent<Value> {
  private entries: Map<string, Value> | undefined = undefined
  private readonly capacity: number

  constructor(capacity: number) {
    this.capacity = capacity
  }

  get(key: string): Value | undefined {
    return this.entries?.get(key)
  }

  set(key: string, value: Value): void {
    const entries = (this.entries ??= new Map<string, Value>())
    entries.delete(key)
    entries.set(key, value)
    if (entries.size > this.capacity) entries.delete(entries.keys().next().value!)
  }

  delete(key: string): void {
    this.entries?.delete(key)
  }

  clear(): void {
    this.entries = undefined
  }
}
