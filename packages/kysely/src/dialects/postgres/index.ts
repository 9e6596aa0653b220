import { allEqual, type Dialect, tuple } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import { createTables } from './ddl.js'
import { describeTable, mayLockRows } from './describe.js'
import { endingOf } from './endings.js'
import { diagnose } from './errors.js'
import { nowFor } from './insert.js'
import { canFollow, packRead } from './packed-read.js'
import { select } from './select.js'
import { literal } from './types.js'
import { comparable, decoder, equalsAny, scalar, unnested, vector } from './values.js'
import { writer } from './write.js'

const NARROW_LEVEL = 16

export const postgres: Dialect = {
  name: 'postgres',
  abortsOnError: true,
  endingOf,
  // The keys of a column are one array parameter.
  mostKeyValues: Infinity,
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  literal,
  placeholder: (number) => `$${number}`,
  select,
  decoder,
  value: scalar,
  now: nowFor,
  fractionDigits: (column, parameters, scope) =>
    `(select nullif(greatest(a.atttypmod, t.typtypmod), -1) from pg_attribute a join pg_type t on t.oid = a.atttypid ` +
    `where a.attrelid = to_regclass(${parameters.add(scope.table(scope.ownerOf(column)))}::text) and a.attname = ${parameters.add(column.sqlName)}::text)`,
  equals: (column, reference, value, parameters, scope) =>
    `${comparable(column, reference)} = ${comparable(column, scalar(column, value, parameters, scope))}`,
  sortable: comparable,
  matchKeys(given, columns, keys, parameters, scope) {
    const references = collated(given, columns)
    if (keys.length === 1)
      return allEqual(
        references,
        columns.map((column, at) => scalar(column, keys[0]![at]!, parameters, scope)),
      )
    const vectors = columns.map((column, at) =>
      vector(
        column,
        keys.map((key) => key[at]),
        parameters,
        scope,
      ),
    )
    const leading = equalsAny(columns[0]!, references[0]!, vectors[0]!, scope) ?? 'true'
    if (columns.length === 1 && leading !== 'true') return leading
    const items = columns.map((column, at) => unnested(column, `k.c${at}`, scope))
    return `${leading} and ${tuple(references)} in (select ${items.join(', ')} from unnest(${vectors.join(', ')}) k(${columns.map((_, at) => `c${at}`).join(', ')}))`
  },
  listKeys(columns, keys, parameters, scope) {
    const vectors = columns.map((column, at) =>
      vector(
        column,
        keys.map((key) => key[at]),
        parameters,
        scope,
      ),
    )
    const items = columns.map((column, at) => `${unnested(column, `k.c${at}`, scope)} as k${at}`)
    return `select ${items.join(', ')}, k.n from unnest(${vectors.join(', ')}) with ordinality k(${columns.map((_, at) => `c${at}`).join(', ')}, n)`
  },
  castsAsStored: true,
  // Without statistics the planner scans the whole table for each level, which takes minutes for a long chain. So a
  // narrow level looks up each of its rows, and a wide one, which may have no index to use, is left to the planner.
  nextLevel: (select, isChildOf, found, lock) =>
    `(with varve_level as (select * from ${found}) ` +
    `select c.* from varve_level l, lateral (${select} where ${isChildOf('l')} offset 0${lock}) c where (select count(*) from varve_level) <= ${NARROW_LEVEL} ` +
    `union all select * from (${select} join varve_level l on ${isChildOf('l')} where (select count(*) from varve_level) > ${NARROW_LEVEL}${lock}) c)`,
  packing: { canFollow, write: packRead },
  mayLockRows,
  describeTable,
  lock: ({ mode, onLocked }) => `for ${mode}${{ wait: '', fail: ' nowait', skip: ' skip locked' }[onLocked]}`,
  writer,
  diagnose,
  findTable: (table, scope) => ({
    sql: 'select 1 where to_regclass($1::text) is not null',
    parameters: [scope.table(table)],
  }),
  createTables,
}

/** A prepared statement fails once a migration has changed the type of an item, and a collation is a part of that. */
export const preparedPostgres: Dialect = {
  ...postgres,
  select(column, reference) {
    const mayHaveCollation = ['text', 'enum', 'array'].includes(column.type.kind)
    return select(column, reference) + (mayHaveCollation ? ' collate "default"' : '')
  },
}
