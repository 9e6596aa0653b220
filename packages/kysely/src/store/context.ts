/** A value that follows a chain of async calls. */
export interface Context<T> {
  getStore(): T | undefined
  run<R>(value: T, work: () => Promise<R>): Promise<R>
}

/** For a browser, which cannot tell one chain of calls from another: the value holds for as long as the work runs. */
class OverlappingContext<T> implements Context<T> {
  readonly #values: T[] = []

  getStore(): T | undefined {
    return this.#values.at(-1)
  }

  async run<R>(value: T, work: () => Promise<R>): Promise<R> {
    this.#values.push(value)
    try {
      return await work()
    } finally {
      this.#values.splice(this.#values.lastIndexOf(value), 1)
    }
  }
}

/** Node's module is looked up, not imported, so that a bundle for the browser needs no shim. */
export function createContext<T>(): Context<T> {
  const hooks = globalThis.process?.getBuiltinModule?.('node:async_hooks')
  return hooks === undefined ? new OverlappingContext() : new hooks.AsyncLocalStorage<T>()
}
