import { VarveError } from 'varve'
import { allEqual, type Dialect, tuple } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import { describeTable } from './catalog.js'
import { createTables, literal } from './ddl.js'
import { diagnose } from './errors.js'
import { hasForms, isAmongInAnyForm } from './key-forms.js'
import { decoder, equals, equatable, nowFor, select, sortable, value } from './values.js'
import { writer } from './write.js'

export const sqlite: Dialect = {
  name: 'sqlite',
  abortsOnError: false,
  mixesCollations: true,
  mostKeyValues: 20_000,
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  literal,
  placeholder: () => '?',
  select,
  decoder,
  value,
  now: nowFor,
  // Its own clock and functions know milliseconds.
  fractionDigits: () => '3',
  equals,
  equatable,
  sortable,
  matchKeys(given, columns, keys, parameters, scope) {
    const references = collated(given, columns)
    const rows = keys.map((key) => columns.map((column, at) => value(column, key[at]!, parameters, scope)))
    if (columns.some(hasForms)) return isAmongInAnyForm(references, columns, rows)
    if (rows.length === 1) return allEqual(references, rows[0]!)
    const list = rows.map(tuple).join(', ')
    // A row value uses an index only against a SELECT.
    return `${tuple(references)} in (${columns.length === 1 ? list : `select * from (values ${list})`})`
  },
  listKeys: (columns, keys, parameters, scope) =>
    `values ${keys.map((key, place) => `(${columns.map((column, at) => value(column, key[at]!, parameters, scope)).join(', ')}, ${place + 1})`).join(', ')}`,
  // The one lock is that of the writer, and a write that changes nothing takes it.
  async lockFirst(table, scope, run) {
    try {
      await run({ sql: `delete from ${scope.table(table)} where 0`, parameters: [] })
    } catch (error) {
      const { message } = ((error as Error).cause ?? error) as Error
      // A connection that cannot write has no update to lose.
      if (/readonly database/.test(message)) return
      if (!/because it is a view/.test(message)) throw error
      const pragma = scope.table({ schema: table.schema, table: 'incremental_vacuum' })
      await run({ sql: `pragma ${pragma}(1)`, parameters: [] })
    }
  },
  mayLockRows: async () => false,
  describeTable,
  lock({ onLocked }) {
    if (onLocked === 'wait') return ''
    throw new VarveError(
      'unsupported',
      `SQLite locks the whole database and never a row, so it cannot ${onLocked === 'skip' ? 'skip' : 'fail on'} locked rows. Drop onLocked.`,
    )
  },
  writer,
  diagnose,
  findTable: (table, scope) => ({
    sql: 'select 1 from pragma_table_xinfo(?, ?)',
    parameters: [table.table, scope.schemaOf(table) ?? null],
  }),
  createTables,
}
