// SQLite has one writer at a time, and the INSERT makes this transaction that one.
import { changeJob } from '../../sql/chunked/change.js'
import { insertText } from '../../sql/chunked/insert.js'
import type { Facts, Syntax } from '../../sql/chunked/syntax.js'
import { insertParts, search } from '../../sql/chunked/upsert.js'
import type { Scope } from '../../sql/scope.js'
import { onConflictDoNothing, type Upsert, type UpsertWays } from '../../sql/upsert.js'

export function upsertWays(upsert: Upsert, facts: Facts, syntax: Syntax, scope: Scope): UpsertWays {
  return {
    insertOrFind: insertOrFind(upsert, syntax, scope),
    update: (step) => changeJob(step, facts, syntax, scope),
  }
}

function insertOrFind(upsert: Upsert, syntax: Syntax, scope: Scope): UpsertWays['insertOrFind'] {
  const { entity, selected } = upsert
  const { key } = entity
  const returning = ` returning ${scope.selectList(key, scope.references(key))}`
  return (rows, isPlain, tell) => {
    const ending = (isPlain ? '' : onConflictDoNothing(upsert, scope)) + returning
    const inserts = insertParts(rows, upsert, syntax).map((part) =>
      scope.statement((parameters) => insertText(entity, part, parameters, syntax, scope) + ending),
    )
    const found = search(rows, upsert, scope)
    return {
      statements: [...inserts, ...found.statements],
      finish(results) {
        const keys = results
          .slice(0, inserts.length)
          .flatMap((result) => result.rows.map(scope.rowDecoder(key)))
        const inserted = new Set(keys.map((each) => entity.identityOf(each)))
        // Of several upserts that name one row, the first has inserted it.
        for (const [place, values] of found.read(results.slice(inserts.length))) {
          const identity = entity.identityOf(key.map((column) => values[selected.indexOf(column)]!))
          tell(place, { values, isNew: inserted.delete(identity) })
        }
        return []
      },
    }
  }
}
