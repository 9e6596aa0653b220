import { once } from 'node:events'
import { Worker } from 'node:worker_threads'

export interface Traffic {
  readonly trips: number
  readonly statements: number
}

/** A proxy before the database. It has a thread of its own, since a network goes on while a contender computes. */
export interface Network {
  readonly url: string
  readonly delayMs: number
  /** Sets the delay of each round trip from now on. Returns the traffic since the last call. */
  restart(delayMs: number): Promise<Traffic>
  close(): Promise<unknown>
}

export async function startNetwork(databaseUrl: string, delayMs: number): Promise<Network> {
  const worker = new Worker(new URL('network-thread.ts', import.meta.url), { workerData: databaseUrl })
  const answer = async <T>(): Promise<T> => (await once(worker, 'message'))[0] as T
  return {
    url: await answer<string>(),
    delayMs,
    restart(delay) {
      worker.postMessage(delay)
      return answer<Traffic>()
    },
    close: () => worker.terminate(),
  }
}
