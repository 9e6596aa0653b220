// Closes one connection of a pool, which Kysely has no call for.
import { CompiledQuery, type DatabaseConnection } from 'kysely'
import type { DialectName } from '../sql/dialect.js'
import { pipelineOf } from './pipeline.js'

/** What pg hands to a query object. */
interface Wire {
  emit(event: 'error', error: Error): unknown
}

const CLOSED =
  /not queryable|Connection terminated|has been discarded|in closed state|Connection lost|connection is not open|PGlite is clos/i
const IN_DOUBT = 'Connection terminated, since the state of its transaction is in doubt'
/** pg answers within a millisecond, and another driver never does. */
const HANDOVER_MS = 50

/** Whether the error says that the driver will never use this connection again. */
export function isClosed(error: unknown): boolean {
  return error instanceof Error && (CLOSED.test(error.message) || ('fatal' in error && error.fatal === true))
}

/** Returns whether the connection is known to be closed. It does not fail. */
export function destroy(connection: DatabaseConnection, dialect: DialectName): Promise<boolean> {
  const pipeline = pipelineOf(connection)
  if (pipeline !== undefined) return Promise.resolve(pipeline.destroy(new Error(IN_DOUBT))).then(() => true)
  if (dialect === 'postgres') return destroyPgClient(connection)
  if (dialect === 'mysql') return killMysqlConnection(connection)
  return Promise.resolve(false)
}

/**
 * A statement cannot close a client that waits for an answer. But pg takes a query object in place of the text, and
 * hands it the wire when it runs or times out. A client whose wire has failed is dropped by its pool, and closed.
 * To any other driver the object is the text of a ROLLBACK.
 */
function destroyPgClient(connection: DatabaseConnection): Promise<boolean> {
  return new Promise((resolve) => {
    let isCut = false
    const cut = (wire: Wire | undefined): void => {
      if (isCut || wire === undefined) return
      isCut = true
      queueMicrotask(() => {
        try {
          wire.emit('error', new Error(IN_DOUBT))
        } catch {
          // The client passes the event on, which throws if nobody listens.
        }
        resolve(true)
      })
    }
    const query = Object.assign(new String('rollback'), {
      query_timeout: 1,
      callback: () => undefined,
      submit: cut,
      handleError: (_: unknown, wire?: Wire) => cut(wire),
    })
    connection.executeQuery(CompiledQuery.raw(query as unknown as string)).then(
      () => setTimeout(resolve, HANDOVER_MS, false),
      (error: unknown) => resolve(isClosed(error)),
    )
  })
}

/** Any user may end their own connection. The server answers with an error, and only the next statement finds it closed. */
async function killMysqlConnection(connection: DatabaseConnection): Promise<boolean> {
  const findsClosed = (sql: string): Promise<boolean> =>
    connection.executeQuery(CompiledQuery.raw(sql)).then(() => false, isClosed)
  return (await findsClosed('kill connection_id()')) || findsClosed('select 1')
}
