/** `AsyncLocalStorage`, where the runtime has it. Browsers do not. */

export interface AsyncStorage<Store> {
  run<A>(store: Store, task: () => A): A
  getStore(): Store | undefined
}

interface Runtime {
  readonly process?: {
    getBuiltinModule?(name: string): { readonly AsyncLocalStorage: new <Store>() => AsyncStorage<Store> } | undefined
  }
}

export const asyncStorage = <Store>(): AsyncStorage<Store> | undefined => {
  const hooks = (globalThis as Runtime).process?.getBuiltinModule?.("node:async_hooks")
  return hooks && new hooks.AsyncLocalStorage<Store>()
}
