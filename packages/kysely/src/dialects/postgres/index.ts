import type { Dialect } from '../../sql/dialect.js'
import { allEqual, tuple } from '../../sql/scope.js'
import { createTables } from './ddl.js'
import { diagnose } from './errors.js'
import { decoder, scalar, select, unnested, vector } from './values.js'
import { write } from './write.js'

export const postgres: Dialect = {
  name: 'postgres',
  abortsOnError: true,
  // The keys of a column are one array parameter.
  mostKeyValues: Infinity,
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  placeholder: (number) => `$${number}`,
  select,
  decoder,
  value: scalar,
  matchKeys(references, columns, keys, parameters, scope) {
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
    // This test alone can use an index when the condition stands beside an OR.
    const leading = columns[0]!.type.kind === 'array' ? 'true' : `${references[0]} = any(${vectors[0]})`
    if (columns.length === 1 && leading !== 'true') return leading
    const items = columns.map((column, at) => unnested(column, `k.c${at}`, scope))
    return `${leading} and ${tuple(references)} in (select ${items.join(', ')} from unnest(${vectors.join(', ')}) k(${columns.map((_, at) => `c${at}`).join(', ')}))`
  },
  lock: ({ mode, onLocked }) => `for ${mode}${{ wait: '', fail: ' nowait', skip: ' skip locked' }[onLocked]}`,
  write,
  diagnose,
  findTable: (table, scope) => ({
    sql: 'select 1 where to_regclass($1::text) is not null',
    parameters: [scope.table(table)],
  }),
  createTables,
}
