// Values that follow a chain of async calls, where the runtime can tell one chain from another.

interface Storage<T> {
  getStore(): T | undefined
  run<R>(value: T, work: () => R): R
  enterWith?(value: T): void
}

type StorageClass = new <T>() => Storage<T>

/** Looked up and not imported by name, so that a bundle for the browser needs no shim. */
const MODULE = ['node', 'async_hooks'].join(':')

let AsyncStorage: StorageClass | undefined =
  (globalThis.process?.getBuiltinModule?.(MODULE) as { AsyncLocalStorage?: StorageClass } | undefined)
    ?.AsyncLocalStorage ?? (globalThis as { AsyncLocalStorage?: StorageClass }).AsyncLocalStorage

/** A page or its worker serves one user, and not the requests of many. */
export const isBrowser =
  globalThis.process?.versions?.node === undefined &&
  ['window', 'DedicatedWorkerGlobalScope', 'SharedWorkerGlobalScope'].some((name) => name in globalThis)

let loading =
  AsyncStorage !== undefined || isBrowser ? undefined : load().finally(() => (loading = undefined))

async function load(): Promise<void> {
  try {
    const hooks = (await import(/* webpackIgnore: true */ /* @vite-ignore */ MODULE)) as {
      AsyncLocalStorage?: StorageClass
    }
    AsyncStorage = hooks.AsyncLocalStorage
  } catch {
    // The runtime has none.
  }
}

/** Wait for this before the first `run`. It is undefined but for the first moments on some runtimes. */
export function contextLoading(): Promise<unknown> | undefined {
  return loading
}

export function hasAsyncContext(): boolean {
  return AsyncStorage !== undefined
}

/** With no async context a value holds until the work first awaits, so it is never seen by another chain. */
export class Context<T> {
  #storage: Storage<T> | undefined
  #untilAwait: T | undefined

  #async(): Storage<T> | undefined {
    return (this.#storage ??= AsyncStorage && new AsyncStorage<T>())
  }

  getStore(): T | undefined {
    return this.#async()?.getStore() ?? this.#untilAwait
  }

  run<R>(value: T, work: () => R): R {
    const storage = this.#async()
    if (storage !== undefined) return storage.run(value, work)
    const outer = this.#untilAwait
    this.#untilAwait = value
    try {
      return work()
    } finally {
      this.#untilAwait = outer
    }
  }

  /** Sets the value for the rest of the calling chain. Returns false where the runtime cannot. */
  enterWith(value: T): boolean {
    const storage = this.#async()
    try {
      storage?.enterWith?.(value)
    } catch {
      // Some runtimes have the method only to refuse it.
      return false
    }
    return storage?.enterWith !== undefined
  }
}
