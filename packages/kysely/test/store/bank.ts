// A transfer is a debit on one server and a credit on another.
import type { Kysely } from 'kysely'
import { createSession, defineSchema, entity, text } from 'varve'
import { connect } from 'varve/kysely'
import type { TestDatabase } from '../../../../test/support/database.js'
import type { AnyTables } from '../../../../test/support/engines.js'

export const ledger = defineSchema({
  Debit: entity('debit', { id: text().primaryKey() }),
  Credit: entity('credit', { id: text().primaryKey() }),
})

export function bank(main: Kysely<AnyTables>, other: Kysely<AnyTables>, name = 'bank') {
  return connect(main, { binds: { Credit: other }, twoPhase: { name } })
}

export function transfer(id: string) {
  return createSession(ledger).add('Debit', { id }).add('Credit', { id })
}

/** The step of a two-phase commit that a statement is, in the SQL of either kind of database. */
export function stepOf(text: string): string | undefined {
  if (/into .credit/.test(text)) return 'write'
  if (/^prepare transaction|xa prepare/.test(text)) return 'prepare'
  if (/into \S*varve_decision(?!.*'branch')/.test(text)) return 'decide'
  if (/^commit prepared|^xa commit .*\d$/.test(text)) return 'finish'
  return text === 'commit' ? 'commit' : undefined
}

/** For each branch that is prepared in the database, the statement that rolls it back. */
export async function preparedIn({ url, query }: TestDatabase): Promise<string[]> {
  if (!url!.startsWith('mysql:')) {
    const rows = await query('select gid from pg_prepared_xacts where database = current_database()')
    return rows.map(({ gid }) => `rollback prepared '${gid}'`)
  }
  const [own] = await query('select crc32(database()) & 0x7fffffff as format')
  const rows = await query(`xa recover format = 'SQL'`)
  return rows.flatMap(({ formatID, data }) => (formatID === own!['format'] ? `xa rollback ${data}` : []))
}
