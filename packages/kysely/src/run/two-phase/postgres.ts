// A branch on PostgreSQL, by PREPARE TRANSACTION.
import { sql } from 'kysely'
import { destroy } from '../../drivers/destroy.js'
import type { Connection } from '../connection.js'
import { connectionOf } from '../doubt.js'
import { sqlStateOf } from '../errors.js'
import {
  type Branch,
  type BranchProtocol,
  BUSY_PAUSES_MS,
  type Database,
  type Decision,
  type Receipt,
} from './branches.js'

const NO_SUCH_TRANSACTION = '42704'
const BEING_FINISHED = '55000'
const NOT_ITS_OWNER = '42501'
const XID_IN_THE_FUTURE = '22023'
const MOST_ROLE_RESETS = 100
const SERVER = `(select system_identifier from pg_control_system())::text || '/' || current_database()`

export const postgresBranches: BranchProtocol = {
  ready,
  prepare: (connection, gid) => connection.command(`prepare transaction '${gid}'`),
  finish,
  preparedIn,
  serverOf,
  statusOf,
}

async function ready(connection: Connection, gid: string): Promise<Branch> {
  const { rows } = await connection.run({
    sql: `select txid_current_if_assigned()::text as c0, ${SERVER} as c1, (current_user <> session_user)::text as c2`,
    parameters: [],
  })
  const { c0: xid, c1: server, c2: hasRole } = rows[0] as Record<string, string | null>
  if (hasRole === 'true' && connection.hasRunCallersCode) {
    // Only the role that prepares can finish. Deferred triggers still run as the role that wrote.
    await connection.command('set constraints all immediate')
    await connection.command('set local role to default')
  }
  const receipt = connection.hasWritten && xid ? { gid, server: server!, xid } : undefined
  return { database: connection.source, gid, receipt }
}

async function serverOf(database: Database): Promise<string> {
  const { rows } = await sql<{ server: string }>`select ${sql.raw(SERVER)} as server`.execute(
    database.withoutPlugins(),
  )
  return rows[0]!.server
}

/** A branch that is too old for the server to remember counts as committed. */
async function statusOf(database: Database, { xid }: Receipt): Promise<'committed' | 'open' | 'lost'> {
  try {
    const { rows } = await sql<{
      status: string | null
    }>`select txid_status(${xid}::bigint) as status`.execute(database.withoutPlugins())
    const { status } = rows[0]!
    return status === 'aborted' ? 'lost' : status === 'in progress' ? 'open' : 'committed'
  } catch (error) {
    // The server was restored or replaced by one that never had it.
    if (sqlStateOf(error) === XID_IN_THE_FUTURE) return 'lost'
    throw error
  }
}

async function preparedIn(database: Database, prefix: string): Promise<{ gid: string; ageMs: number }[]> {
  const { rows } = await sql<{ gid: string; age: string }>`
    select gid, (extract(epoch from clock_timestamp() - prepared) * 1000)::text as age from pg_prepared_xacts
    where database = current_database() and starts_with(gid, ${prefix})`.execute(database.withoutPlugins())
  return rows.map(({ gid, age }) => ({ gid, ageMs: Math.max(Number(age), 0) }))
}

async function finish({ database, gid }: Branch, decision: Decision): Promise<boolean> {
  const plain = database.withoutPlugins()
  const send = (on: Database): Promise<unknown> =>
    sql`${sql.raw(decision)} prepared ${sql.lit(gid)}`.execute(on)
  for (let attempt = 0; ; attempt++) {
    try {
      await send(plain).catch((error: unknown) => {
        if (sqlStateOf(error) !== NOT_ITS_OWNER) throw error
        return plain.connection().execute((pinned) => asOwnerOf(gid, pinned, send))
      })
      return true
    } catch (error) {
      if (sqlStateOf(error) === NO_SUCH_TRANSACTION) return false
      if (sqlStateOf(error) !== BEING_FINISHED || attempt === BUSY_PAUSES_MS.length) throw error
    }
    await new Promise((resume) => setTimeout(resume, BUSY_PAUSES_MS[attempt]))
  }
}

/** COMMIT PREPARED cannot run in a transaction, so the role is set on the connection, and then set back. */
async function asOwnerOf(
  gid: string,
  pinned: Database,
  work: (on: Database) => Promise<unknown>,
): Promise<void> {
  const { rows } = await sql<{ owner: string; role: string }>`
    select owner::text, current_setting('role') as role from pg_prepared_xacts where gid = ${gid}`.execute(
    pinned,
  )
  if (rows[0] === undefined) return void (await work(pinned))
  const { owner, role } = rows[0]
  let pid: string | undefined
  try {
    const set = sql<{
      pid: string
    }>`select set_config('role', ${owner}, false), pg_backend_pid()::text as pid`
    pid = (await set.execute(pinned)).rows[0]!.pid
    await work(pinned)
  } finally {
    await resetRole(pinned, role, pid).catch(async (error: unknown) => {
      await destroy(await connectionOf(pinned), 'postgres')
      throw error
    })
  }
}

/** A pooler may send each statement to another backend. */
async function resetRole(pinned: Database, role: string, pid: string | undefined): Promise<void> {
  const where = pid === undefined ? sql`true` : sql`pg_backend_pid()::text = ${pid}`
  for (let attempt = 0; attempt < MOST_ROLE_RESETS; attempt++)
    if ((await sql`select set_config('role', ${role}, false) where ${where}`.execute(pinned)).rows.length > 0)
      return
  throw new Error(
    `The role of backend ${pid} could not be set back through the pooler. Terminate that backend.`,
  )
}
