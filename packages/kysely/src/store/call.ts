// What the replicas and the tracing of a handle add to one of its calls.
import { VarveError } from 'varve'
import type { Source } from '../run/backend.js'
import { ONLY_THE_PRIMARY, parseToken } from '../run/commit-token.js'
import { hasCode } from '../run/errors.js'
import type { Replicas, ReplicaUse } from '../run/replicas.js'
import type { Operation, Tracing } from '../run/tracing.js'
import { isOnSameDatabase } from './outer-transaction.js'
import { borrowFor } from './pool-waits.js'
import { StoreValue } from './store.js'
import { runningWork, surroundings } from './surroundings.js'
import { LiveTransaction } from './transaction.js'

/** A fixture's handle has neither, so that a recording and its replay are alike. */
export interface Services {
  readonly replicas?: Replicas | undefined
  readonly tracing?: Tracing | undefined
}

export class Call {
  readonly #replicaUse: ReplicaUse
  #span: Operation | undefined
  #attempts = 0

  constructor(
    private readonly services: Services,
    after: unknown,
  ) {
    const position = after === undefined ? undefined : parseToken(after)
    this.#replicaUse = { after: position, isRetry: false, isOnReplica: false }
  }

  /** Call once for each attempt. */
  sourceOver(source: Source): Source {
    const { replicas, tracing } = this.services
    this.#replicaUse.isRetry = ++this.#attempts > 1
    this.#span?.set({ 'varve.attempts': this.#attempts })
    const routed = replicas?.route(source, this.#replicaUse) ?? source
    return tracing?.watch(routed, this.#span) ?? routed
  }

  /** For a `db.transaction`, whose span holds all its attempts, and the spans of the caller's own work. */
  trace<T>(attempts: () => Promise<T>): Promise<T> {
    this.#span = this.services.tracing?.startTransaction()
    return this.#span?.run(attempts) ?? attempts()
  }

  /** Whether another attempt may get past the error. The primary can take over from a replica that is lost. */
  isPassing(error: unknown): boolean {
    return (
      hasCode(error, 'serialization-failure', 'deadlock') ||
      (this.#replicaUse.isOnReplica && hasCode(error, 'connection-lost'))
    )
  }
}

/** It is refused inside work that has yet to commit, which the token would seem to cover and would not. */
export async function commitToken(source: Source, { replicas }: Services): Promise<string> {
  const isTooEarly = runningWork().some(({ store }) => {
    const dispatcher = StoreValue.dispatcherOf(store as StoreValue)
    if (dispatcher.options.readOnly || !isOnSameDatabase(source, dispatcher.source)) return false
    return !dispatcher.hasCommitted || LiveTransaction.of(dispatcher.progress)?.isActive === true
  })
  if ((isTooEarly && !surroundings.getStore()?.isAfterCommit) || source.isJoined) {
    throw new VarveError(
      'invalid-action',
      'commitToken() covers what is committed, and the transaction around this call is not. Call it after that has ended, or in an afterCommit hook.',
    )
  }
  const borrower = { session: {}, source: {}, turns: { isWorking: true } }
  return replicas?.commitToken(borrowFor(() => borrower)) ?? ONLY_THE_PRIMARY
}
