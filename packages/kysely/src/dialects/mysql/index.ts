// MySQL 8 and MariaDB. MariaDB alone runs what stands in /*M! */, and MySQL alone what stands in /*!80000 */ or /*+ */.
import { TREE_START } from '../../sql/sets.js'
import { catalogOf, checkPlan } from './catalog.js'
import { createTables } from './ddl.js'
import { diagnose } from './errors.js'
import { decoder, matchKeys, select, value } from './values.js'
import { write } from './write.js'
import type { Dialect } from '../../sql/scope.js'

/** Otherwise the server may cut a value to fit, and takes a key of 0 as a request for a new one. */
const STRICT = "sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO'"
/** By default a recursive query stops at 1,000 levels, and on MariaDB with no error. */
const MOST_LEVELS = 2 ** 32 - 1

function withSettings(sql: string): string {
  const verb = sql.slice(0, sql.indexOf(' '))
  const settings = (levels: string): string[] => [
    ...(verb === 'insert' || verb === 'update' ? [STRICT] : []),
    ...(sql.includes(TREE_START) ? [`${levels} = ${MOST_LEVELS}`] : []),
  ]
  const forMariaDb = settings('max_recursive_iterations')
  if (forMariaDb.length === 0) return sql
  const hints = settings('cte_max_recursion_depth').map((setting) => `set_var(${setting})`)
  return `/*M! set statement ${forMariaDb.join(', ')} for */ ${verb} /*+ ${hints.join(' ')} */${sql.slice(verb.length)}`
}

export const mysql: Dialect = {
  name: 'mysql',
  abortsOnError: false,
  mostKeyValues: 10_000,
  quote: (name) => `\`${name.replaceAll('`', '``')}\``,
  placeholder: () => '?',
  select,
  decoder,
  value,
  withSettings,
  matchKeys,
  listKeys: (columns, keys, parameters, scope) =>
    `values ${keys.map((key, place) => `/*!80019 row */(${columns.map((column, at) => value(column, key[at]!, parameters, scope)).join(', ')}, ${place + 1})`).join(', ')}`,
  lock: ({ mode, onLocked }) =>
    (mode === 'update' ? 'for update' : '/*M! lock in share mode */ /*!80000 for share */') +
    { wait: '', fail: ' nowait', skip: ' skip locked' }[onLocked],
  write,
  checkPlan,
  diagnose,
  findTable: (table, scope) =>
    scope.statement((parameters) => `select 1 from ${catalogOf('tables', table, parameters, scope)}`),
  createTables,
}
