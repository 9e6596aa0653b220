// A connection on which a transaction may be open, though nobody will end it. It serves nobody else until it has
// answered a ROLLBACK, and is destroyed if it does not.
import { CompiledQuery, type DatabaseConnection, type Kysely, type QueryResult } from 'kysely'
import { VarveError } from 'varve'
import { destroy, isClosed } from '../drivers/destroy.js'
import type { DialectName } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'

type Result = Promise<QueryResult<unknown>>
type Send = (query: CompiledQuery) => Result

const PAUSES_MS = [0, 10, 50, 250, 1000]
const TICKS_TO_WAKE = 16
const ROLLBACK = /^\s*rollback\s*$/i
const COMMIT = /^\s*commit\s*$/i
const BEGIN = /^\s*(?:begin|start transaction)\b/i
/** Only SQLite takes a ROLLBACK outside a transaction for an error. */
const NOTHING_TO_ROLL_BACK = /no transaction is active/

/** For a transaction, or an instance that is pinned to one connection. */
export async function connectionOf(kysely: Kysely<AnyTables>): Promise<DatabaseConnection> {
  return kysely.getExecutor().provideConnection(async (connection) => connection)
}

/**
 * Kysely's queue for a connection is fair only among those who join it while a query runs. So this holds the
 * connection until all who were woken have joined again, and then joins behind them.
 */
export async function afterWaitingQueries(transaction: Kysely<AnyTables>): Promise<void> {
  const { last } = await transaction.getExecutor().provideConnection(async () => {
    for (let tick = 0; tick < TICKS_TO_WAKE; tick++) await Promise.resolve()
    return { last: connectionOf(transaction).catch(() => undefined) }
  })
  await last
}

/** Stands between Kysely and a connection, as Kysely's own log does. Returns a function that ends this. */
export function intercept(
  connection: DatabaseConnection,
  handle: (query: CompiledQuery, send: Send) => Result,
): () => void {
  const original = Reflect.get(connection, 'executeQuery') as (...given: unknown[]) => Result
  let isOn = true
  const wrapper = async (query: CompiledQuery, ...more: unknown[]): Result => {
    const send: Send = async (each) => original.call(connection, each, ...more)
    return isOn ? handle(query, send) : send(query)
  }
  Reflect.set(connection, 'executeQuery', wrapper)
  return () => {
    isOn = false
    if (Reflect.get(connection, 'executeQuery') === wrapper) Reflect.set(connection, 'executeQuery', original)
  }
}

export function isRollback({ sql }: CompiledQuery): boolean {
  return ROLLBACK.test(sql)
}

/** Whether a ROLLBACK that failed in this way has still shown that no transaction is open. */
export function foundNoTransaction(error: unknown): boolean {
  return error instanceof Error && NOTHING_TO_ROLL_BACK.test(error.message)
}

async function sendRollback(send: Send): Promise<void> {
  await send(CompiledQuery.raw('rollback')).catch((error: unknown) => {
    if (!foundNoTransaction(error)) throw error
  })
}

export function tryRollback(connection: DatabaseConnection): Promise<'answered' | 'closed' | 'failed'> {
  return sendRollback((query) => connection.executeQuery(query)).then(
    () => 'answered',
    (error: unknown) => (isClosed(error) ? 'closed' : 'failed'),
  )
}

/**
 * Call after a ROLLBACK has failed, and keep the connection from the pool until this is done. `onDelay` is called if
 * it cannot be destroyed at once. It does not fail.
 */
export async function dispose(
  connection: DatabaseConnection,
  dialect: DialectName,
  onDelay: () => void,
): Promise<void> {
  if (await destroy(connection, dialect)) return
  for (const pause of PAUSES_MS) {
    if (pause > 0) {
      onDelay()
      await new Promise((resume) => setTimeout(resume, pause))
    }
    if ((await tryRollback(connection)) !== 'failed' || (await destroy(connection, dialect))) return
  }
  // A driver may call a connection closed in words that are not known here, and must get its place in the pool back.
  rollBackBeforeUse(connection, dialect)
}

/**
 * Until the connection has answered a ROLLBACK, each statement sends one first. If that fails so does the statement,
 * after another attempt to destroy the connection.
 */
function rollBackBeforeUse(connection: DatabaseConnection, dialect: DialectName): void {
  let isClean = false
  const stop = intercept(connection, async (query, send) => {
    await sendRollback(send).catch(async (error: unknown) => {
      await destroy({ executeQuery: send } as DatabaseConnection, dialect)
      throw error
    })
    isClean = true
    stop()
    return isRollback(query) ? { rows: [] } : send(query)
  })
  const stream = connection.streamQuery.bind(connection)
  Reflect.set(connection, 'streamQuery', async function* (...given: Parameters<typeof stream>) {
    if (!isClean) await connection.executeQuery(CompiledQuery.raw('rollback'))
    yield* stream(...given)
  })
}

/**
 * For a transaction of the caller's in which a statement of ours went unanswered: sees to the connection if their
 * ROLLBACK fails too. With `holdsFailedWork` it refuses their COMMIT, which would keep what we reported as failed.
 */
export function watchEnd(
  connection: DatabaseConnection,
  dialect: DialectName,
  holdsFailedWork: boolean,
): void {
  const stop = intercept(connection, async (query, send) => {
    if (holdsFailedWork && COMMIT.test(query.sql)) {
      throw new VarveError(
        'transaction-failed',
        'The work of a session that failed in this transaction could not be undone, so it cannot be committed. Roll back.',
      )
    }
    if (!isRollback(query)) {
      const result = await send(query)
      // A driver may end a transaction with no statement, so the next BEGIN also shows that this one is over.
      if (COMMIT.test(query.sql) || BEGIN.test(query.sql)) stop()
      return result
    }
    stop()
    return send(query).catch(async (error: unknown) => {
      if (!foundNoTransaction(error) && !(await destroy(connection, dialect)))
        rollBackBeforeUse(connection, dialect)
      throw error
    })
  })
}
