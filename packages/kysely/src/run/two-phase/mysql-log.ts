// The table varve_decision on MySQL and MariaDB. Prepared branches hold locks on rows of it, so no statement here may
// lock more than the rows that it names.
import { type RawBuilder, sql } from 'kysely'
import { VarveError } from 'varve'
import { mysql } from '../../dialects/mysql/index.js'
import { destroy } from '../../drivers/destroy.js'
import type { Database, Decision } from './branches.js'
import { inTransaction, type LogTable } from './log-table.js'
import { errorNumberOf } from './xa.js'

const NO_SUCH_TABLE = 1146

export function isMissingTable(error: unknown): boolean {
  return errorNumberOf(error) === NO_SUCH_TABLE
}

/** By position and as text, whatever the driver's settings are. */
export async function textsOf(query: RawBuilder<unknown>, database: Database): Promise<string[][]> {
  const compiled = query.compile(database.withoutPlugins())
  const { rows } = await database.getExecutor().provideConnection((connection) =>
    connection.executeQuery(compiled).catch(async (error: unknown) => {
      // A server that ends a connection answers first, and the pool would lend it out again.
      if (mysql.diagnose(error)?.code === 'connection-lost') await destroy(connection, 'mysql')
      throw error
    }),
  )
  return rows.map((row) => Object.values(row as object).map(String))
}

/** The default database of a pool. */
interface Home {
  /** Empty if it has none. */
  readonly name: string
  /**
   * XA RECOVER lists the branches of the whole server. This number follows from the name and is the format of each xid,
   * so that a recovery leaves those of a second installation alone.
   */
  readonly format: number
}

const homes = new WeakMap<object, Home>()

export async function homeOf(database: Database): Promise<Home> {
  const { adapter } = database.getExecutor()
  if (!homes.has(adapter)) {
    const query = sql`select coalesce(database(), ''), crc32(coalesce(database(), '')) & 0x7fffffff`
    const [name, format] = (await textsOf(query, database))[0]!
    if (!homes.has(adapter)) homes.set(adapter, { name: name!, format: Number(format) })
  }
  return homes.get(adapter)!
}

export async function tableOf(database: Database): Promise<RawBuilder<unknown>> {
  const { name } = await homeOf(database)
  if (name !== '') return sql.id(name, 'varve_decision')
  throw new VarveError(
    'invalid-option',
    'Two-phase commit keeps the table varve_decision in the default database of each MySQL pool, and one has none. Give the pool a database.',
  )
}

export const mysqlLog: LogTable = {
  locate: homeOf,

  async create(database) {
    const table = await tableOf(database)
    // Asked first, since a user without the CREATE privilege may not even say "if not exists".
    await textsOf(sql`select 1 from ${table} limit 0`, database).catch((error: unknown) => {
      if (!isMissingTable(error)) throw error
      return textsOf(
        sql`create table if not exists ${table} (id varchar(160) character set ascii collate ascii_bin primary key, outcome text not null, decided_at timestamp not null default current_timestamp) engine = InnoDB`,
        database,
      )
    })
  },

  decide: (database, id, wish, beside) =>
    inTransaction(database, mysql, async (own) => {
      const table = await tableOf(own)
      const insert = (key: string, outcome: string): Promise<unknown> =>
        sql`insert into ${table} (id, outcome) values (${key}, ${outcome}) on duplicate key update id = id`.execute(
          own,
        )
      await insert(id, wish)
      const rows = await textsOf(sql`select outcome from ${table} where id = ${id} for update`, own)
      const decision = rows[0]![0] as Decision
      if (decision === 'commit' && beside !== undefined) await insert(beside.id, beside.outcome)
      return decision
    }),

  // In a transaction, since the pool's own isolation level may show rows that are not committed.
  read: (database, prefix) =>
    inTransaction(database, mysql, async (own) => {
      const pattern = `${prefix.replaceAll('_', '!_')}%`
      const query = sql`select id, outcome from ${await tableOf(own)} where outcome <> 'rollback' and id like ${pattern} escape '!'`
      return (await textsOf(query, own)).map(([id, outcome]) => ({ id: id!, outcome: outcome! }))
    }),

  // One at a time: for a list of keys the server may choose to scan the table.
  async delete(database, ids) {
    for (const id of ids)
      await textsOf(sql`delete from ${await tableOf(database)} where id = ${id}`, database)
  },
}
