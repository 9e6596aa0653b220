import { type Dialect, PostgresDialect, type PostgresPool } from 'kysely'
import { VarveError } from 'varve'
import { checkOptions, kindOf } from '#core'
import { reportSize } from './pool-size.js'

/** The part of a PGlite instance that is used. */
export interface PGliteLike {
  query(sql: string, parameters?: unknown[]): Promise<{ rows: unknown[]; affectedRows?: number }>
  close(): Promise<void>
}

const WAIT_MS = 30_000
const LONGEST_TIMER_MS = 2 ** 31 - 1

/** For each instance, the promise that its last taker keeps on giving it back. */
const released = new WeakMap<PGliteLike, Promise<void>>()

/** The instances on which a ROLLBACK has failed. The one connection cannot be replaced, so it must answer another. */
const inDoubt = new WeakSet<PGliteLike>()

async function acquire(pglite: PGliteLike, waitMs: number): Promise<() => void> {
  const previous = released.get(pglite)
  let release = (): void => undefined
  const own = new Promise<void>((resolve) => (release = resolve))
  released.set(
    pglite,
    Promise.all([previous, own]).then(() => undefined),
  )
  let timer: ReturnType<typeof setTimeout> | undefined
  const isFree = await Promise.race([
    Promise.resolve(previous).then(() => true),
    new Promise((resolve) => (timer = setTimeout(resolve, waitMs, false))),
  ])
  clearTimeout(timer)
  if (isFree) return release
  release()
  throw new VarveError(
    'lock-unavailable',
    `PGlite has one connection, and a transaction has held it for ${waitMs} ms. Inside a transaction, run queries with store.execute(); and end each session with commit, rollback or close.`,
  )
}

/**
 * A Kysely dialect for PGlite that works with Kysely 0.28 too. It is a pool of one connection: a query that cannot
 * get it within `waitMs`, by default 30 seconds, fails instead of waiting for ever. Destroying Kysely closes PGlite.
 *
 * @example
 * new Kysely({ dialect: pgliteDialect(new PGlite()) })
 */
export function pgliteDialect(pglite: PGliteLike, options: { readonly waitMs?: number } = {}): Dialect {
  checkOptions('pgliteDialect()', options, ['waitMs'])
  const { waitMs = WAIT_MS } = options
  if (!Number.isInteger(waitMs) || waitMs < 0 || waitMs > LONGEST_TIMER_MS)
    throw new VarveError('invalid-option', `waitMs is a whole number from 0 to ${LONGEST_TIMER_MS}.`)
  if (typeof pglite?.query !== 'function')
    throw new VarveError('invalid-value', `pgliteDialect() takes a PGlite instance, not ${kindOf(pglite)}.`)
  const query = async (text: string, parameters: unknown[]): Promise<object> => {
    const sql = String(text)
    if (sql === 'rollback') inDoubt.add(pglite)
    const { rows, affectedRows = 0 } = await pglite.query(sql, parameters)
    if (sql === 'rollback') inDoubt.delete(pglite)
    // Kysely reports a row count only for a command that writes, and PGlite does not name the command.
    return { rows, rowCount: affectedRows, command: 'UPDATE' }
  }
  const clearDoubt = async (): Promise<void> => void (inDoubt.has(pglite) && (await query('rollback', [])))
  const connect = async (): Promise<object> => {
    const release = await acquire(pglite, waitMs)
    try {
      await clearDoubt()
    } catch (error) {
      release()
      throw error
    }
    return { query, release: () => void clearDoubt().then(release, release) }
  }
  const pool = reportSize({ connect, end: () => pglite.close(), options: { max: 1 } }, pglite)
  return new PostgresDialect({ pool: pool as unknown as PostgresPool })
}
