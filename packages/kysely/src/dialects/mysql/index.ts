// MySQL 8 and MariaDB. MariaDB alone runs what stands in /*M! */, and MySQL alone what stands in /*!80000 */ or /*+ */.
import type { Dialect } from '../../sql/scope.js'
import { TREE_START } from '../../sql/sets.js'
import { SPELLINGS } from '../../sql/spellings.js'
import { catalogOf, describeTable } from './catalog.js'
import { createTables, literal } from './ddl.js'
import { diagnose } from './errors.js'
import { keyAfter } from './order.js'
import { decoder, equals, listKeys, matchKeys, nowFor, select, value } from './values.js'
import { writer } from './write.js'

/** Otherwise the server may cut a value to fit, and takes a key of 0 as a request for a new one. */
const STRICT = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO'
/** MySQL's hint takes no expression, so there these checks of its default mode stand in for the connection's own. */
const USUAL_CHECKS = 'ERROR_FOR_DIVISION_BY_ZERO,NO_ZERO_DATE,NO_ZERO_IN_DATE'
/** Values are told apart by this many bytes when they are sorted. No index entry has as many. */
const SORT_LENGTH = 16_384
/** By default a recursive query stops at 1,000 levels, and on MariaDB with no error. */
const MOST_LEVELS = 2 ** 32 - 1

function withSettings(sql: string): string {
  const verb = sql.slice(0, sql.indexOf(' '))
  const settings = (mode: string, levels: string): string[] => [
    ...(verb === 'insert' || verb === 'update' ? [`sql_mode = ${mode}`] : []),
    ...(sql.endsWith(SPELLINGS) ? [`max_sort_length = ${SORT_LENGTH}`] : []),
    ...(sql.includes(TREE_START) ? [`${levels} = ${MOST_LEVELS}`] : []),
  ]
  const forMariaDb = settings(`concat(@@sql_mode, ',${STRICT}')`, 'max_recursive_iterations')
  if (forMariaDb.length === 0) return sql
  const hints = settings(`'${STRICT},${USUAL_CHECKS}'`, 'cte_max_recursion_depth').map(
    (setting) => `set_var(${setting})`,
  )
  return `/*M! set statement ${forMariaDb.join(', ')} for */ ${verb} /*+ ${hints.join(' ')} */${sql.slice(verb.length)}`
}

export const mysql: Dialect = {
  name: 'mysql',
  abortsOnError: false,
  mostKeyValues: 10_000,
  quote: (name) => `\`${name.replaceAll('`', '``')}\``,
  literal,
  placeholder: () => '?',
  select,
  decoder,
  value,
  now: nowFor,
  fractionDigits: (column, parameters, scope) =>
    `(select max(datetime_precision) from ${catalogOf('columns', scope.ownerOf(column), parameters, scope)} and column_name = ${literal(column.sqlName)})`,
  equals,
  keyAfter,
  withSettings,
  matchKeys,
  listKeys,
  writesSeePastSnapshot: true,
  mayLockRows: async () => true,
  describeTable,
  lock: ({ mode, onLocked }) =>
    (mode === 'update' ? 'for update' : '/*M! lock in share mode */ /*!80000 for share */') +
    { wait: '', fail: ' nowait', skip: ' skip locked' }[onLocked],
  writer,
  diagnose,
  findTable: (table, scope) =>
    scope.statement((parameters) => `select 1 from ${catalogOf('tables', table, parameters, scope)}`),
  createTables,
}
