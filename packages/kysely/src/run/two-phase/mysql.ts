// A branch on MySQL or MariaDB, by XA. The server forgets a branch once it is finished, so each writes a row of its own
// into the database's varve_decision: if that row is there, the branch has committed.
import { sql } from 'kysely'
import { VarveError } from 'varve'
import type { Borrow } from '../backend.js'
import { connectionOf } from '../doubt.js'
import { type BranchProtocol, BUSY_PAUSES_MS, type Database, startOf } from './branches.js'
import { homeOf, isMissingTable, mysqlLog, tableOf, textsOf } from './mysql-log.js'
import { errorNumberOf, prepareText, runAsXa, xidOf } from './xa.js'

const UNKNOWN_XID = 1397
const NOT_IN_XA = 1399
const PROOF = 'branch'

const withTable = new WeakSet<object>()

async function formatOf(database: Database): Promise<number> {
  return (await homeOf(database)).format
}

/** Lends a connection whose next transaction can be prepared as `gid`. */
export function borrowForXa(borrow: Borrow, gid: string): Borrow {
  return (database, use) =>
    borrow(database, async (pinned) => {
      const { name, format } = await homeOf(pinned)
      const { adapter } = database.getExecutor()
      // No DDL can run later. If the server refuses it, that matters only to a transaction that comes to be prepared.
      if (name !== '' && !withTable.has(adapter)) {
        await mysqlLog.create(pinned).catch((error: unknown) => {
          if (errorNumberOf(error) === undefined) throw error
        })
        withTable.add(adapter)
      }
      const stop = runAsXa(await connectionOf(pinned), xidOf(gid, format))
      return use(pinned).finally(stop)
    })
}

async function preparedGids(database: Database): Promise<string[]> {
  const format = await formatOf(database)
  const rows = await textsOf(sql`xa recover`, database)
  return rows.flatMap(([itsFormat, , , gid]) => (Number(itsFormat) === format ? gid! : []))
}

async function proofsIn(database: Database, prefix: string): Promise<string[]> {
  const rows = await mysqlLog.read(database, prefix).catch((error: unknown) => {
    if (!isMissingTable(error)) throw error
    return []
  })
  return rows.flatMap(({ id, outcome }) => (outcome === PROOF ? id : []))
}

async function serverOf(database: Database): Promise<string> {
  return `mysql/${await formatOf(database)}`
}

export const mysqlBranches: BranchProtocol = {
  serverOf,
  proofs: { list: proofsIn, forget: mysqlLog.delete },

  async ready(connection, gid) {
    const { source } = connection
    const table = (await tableOf(source)).compile(connection.plain).sql
    try {
      await connection.command(`insert into ${table} (id, outcome) values ('${gid}', '${PROOF}')`)
    } catch (error) {
      const { cause } = error as Error
      if (!isMissingTable(cause)) throw error
      withTable.delete(source.getExecutor().adapter)
      const message =
        'Each MySQL database of a two-phase commit needs the table varve_decision, which could not be created, so nothing was committed. Create it in a migration.'
      throw new VarveError('database-error', message, { cause })
    }
    return { database: source, gid, receipt: { gid, server: await serverOf(source) } }
  },

  async prepare(connection, gid) {
    const xid = xidOf(gid, await formatOf(connection.source))
    await connection.command(`xa end ${xid}`).catch((error: Error) => {
      if (errorNumberOf(error.cause) !== NOT_IN_XA) throw error
      const message =
        'Two-phase commit needs XA, which this server lacks, as Galera does. Nothing was committed.'
      throw new VarveError('unsupported', message, { cause: error.cause })
    })
    await connection.command(prepareText(xid))
  },

  async finish({ database, gid }, decision) {
    const statement = sql.raw(`xa ${decision} ${xidOf(gid, await formatOf(database))}`)
    for (let attempt = 0; ; attempt++) {
      try {
        await textsOf(statement, database)
        return true
      } catch (error) {
        if (errorNumberOf(error) !== UNKNOWN_XID) throw error
        // The server says the same of one that another connection has in hand.
        if (!(await preparedGids(database)).includes(gid)) return false
        if (attempt === BUSY_PAUSES_MS.length) throw error
      }
      await new Promise((resume) => setTimeout(resume, BUSY_PAUSES_MS[attempt]))
    }
  },

  async preparedIn(database, prefix) {
    const isOurs = (gid: string): boolean => gid.startsWith(prefix) && /^[\w:-]+$/.test(gid)
    const gids = (await preparedGids(database)).filter(isOurs)
    return gids.map((gid) => ({ gid, ageMs: Math.max(Date.now() - startOf(gid), 0) }))
  },

  // In this order, since it may commit in between.
  async statusOf(database, { gid }) {
    if ((await preparedGids(database)).includes(gid)) return 'open'
    return (await proofsIn(database, gid)).includes(gid) ? 'committed' : 'lost'
  },
}
