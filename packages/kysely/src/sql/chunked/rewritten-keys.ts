// New rows whose key a trigger may rewrite. Nothing would tell which key went to which row of a batch, so each has an
// INSERT of its own.
import { VarveError } from 'varve'
import type { Entity, RowOf } from '#core'
import type { Job } from '../dialect.js'
import type { Scope } from '../scope.js'
import type { Syntax } from './syntax.js'

/** Finishes with the key of each row. */
export function insertForRewrittenKeys(
  entity: Entity,
  rows: readonly RowOf<'insert'>[],
  syntax: Syntax,
  scope: Scope,
): Job {
  const each = rows.map((row) => syntax.insertAndTellKey(entity, row, scope))
  const decode = scope.rowDecoder(entity.key)
  return {
    statements: each.flat(),
    finish(results) {
      let end = 0
      return each.map((statements) => {
        const [row] = results[(end += statements.length) - 1]!.rows
        if (row !== undefined) return decode(row)
        const attribute = entity.key.find(({ readBack }) => readBack)!.name
        const message = `${entity.name}.${attribute}: the database did not tell the key of a new row. MySQL cannot, nor can SQLite if a trigger skips the row or changes its rowid. Take readBack() off it, and give each row its final key.`
        throw new VarveError('unsupported', message, { entity: entity.name, attribute })
      })
    },
  }
}
