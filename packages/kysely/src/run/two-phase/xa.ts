// An XA transaction of MySQL must be one from its first statement, and Kysely has no way to begin one. So on its
// connection, BEGIN, COMMIT and ROLLBACK are replaced on their way to the driver.
import { CompiledQuery, type DatabaseConnection, type QueryResult } from 'kysely'
import { intercept } from '../doubt.js'

/** In bytes, for each of the two texts of an xid. */
const MOST_IN_PART = 64
const NOT_SUPPORTED = 1235

export function errorNumberOf(error: unknown): number | undefined {
  const { errno, sqlState } = Object(error) as { errno?: unknown; sqlState?: unknown }
  return typeof errno === 'number' && typeof sqlState === 'string' ? errno : undefined
}

/** A gid has only letters, digits, dashes, underscores and colons. XA RECOVER joins its two parts again. */
export function xidOf(gid: string, format: number): string {
  return `'${gid.slice(0, MOST_IN_PART)}', '${gid.slice(MOST_IN_PART)}', ${format}`
}

/**
 * The setting makes MariaDB part the branch from its connection, as MySQL does by default since 8.0.29. Otherwise a
 * full pool would have no connection left to store the decision with.
 */
export function prepareText(xid: string): string {
  return `/*M! set statement pseudo_slave_mode = 1 for */ xa prepare ${xid}`
}

/**
 * Makes the next transaction of the connection an XA transaction, which commits in one phase unless it is prepared.
 * On a server without XA, such as Galera, it stays a plain one. Call the result as the connection is given back.
 */
export function runAsXa(connection: DatabaseConnection, xid: string): () => void {
  let state: 'new' | 'open' | 'over' = 'new'
  let isGivenBack = false
  const stop = intercept(connection, async (query, send) => {
    const run = (verb: string, more = ''): Promise<QueryResult<unknown>> =>
      send(CompiledQuery.raw(`xa ${verb} ${xid}${more}`))
    const last = async (running: Promise<QueryResult<unknown>>): Promise<QueryResult<unknown>> => {
      const result = await running
      state = 'over'
      if (isGivenBack) stop()
      return result
    }
    const unlessAnswered = (error: unknown): undefined => {
      if (errorNumberOf(error) === undefined) throw error
      return undefined
    }
    if (state === 'new' && query.sql === 'begin') {
      state = 'open'
      return run('start').catch((error: unknown) => {
        if (errorNumberOf(error) !== NOT_SUPPORTED) throw error
        state = 'over'
        return send(query)
      })
    }
    if (state !== 'open') return send(query)
    if (query.sql === prepareText(xid)) return last(send(query))
    if (query.sql === 'commit') return last(run('end').then(() => run('commit', ' one phase')))
    if (query.sql !== 'rollback') return send(query)
    // A deadlock may have ended it already. A plain ROLLBACK succeeds only on a connection that has no XA transaction.
    await run('end').catch(unlessAnswered)
    return last(run('rollback').catch((error: unknown) => unlessAnswered(error) ?? send(query)))
  })
  return () => {
    // A connection in doubt that could not be destroyed is sent a ROLLBACK before its next use.
    if (state === 'open') isGivenBack = true
    else stop()
  }
}
