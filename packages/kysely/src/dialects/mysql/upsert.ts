// ON DUPLICATE KEY takes a conflict on any unique key. So it writes nothing here: it locks the row that it meets, and
// notes the number of the new row in a variable. Which row is meant is then asked by the upsert's own columns.
import type { Column, KeyValues, RowOf } from '#core'
import { changeJob } from '../../sql/chunked/change.js'
import { insertText } from '../../sql/chunked/insert.js'
import type { Facts, Syntax } from '../../sql/chunked/syntax.js'
import { insertParts, type Search, search } from '../../sql/chunked/upsert.js'
import type { Job, Statement } from '../../sql/dialect.js'
import { andThen, command, NOTHING } from '../../sql/jobs.js'
import type { Scope } from '../../sql/scope.js'
import type { Upsert, UpsertWays } from '../../sql/upsert.js'
import { catalogOf } from './catalog.js'
import { update } from './change.js'
import { matchKeys, readText, text } from './values.js'

type Row = RowOf<'upsert'>

export function upsertWays(upsert: Upsert, facts: Facts, syntax: Syntax, scope: Scope): UpsertWays {
  // A scan, which the server prefers for a small table, would wait for the rows that other upserts are inserting.
  const hasKey = upsert.entity.key.some(
    ({ sqlName }) => sqlName.toLowerCase() === facts.keyStart?.toLowerCase(),
  )
  const hint = hasKey ? ' force index (primary)' : ''
  const byKey: Syntax = {
    ...syntax,
    forUpdate: '',
    locate: lockEach,
    update: (...given) => update(...given, hint),
  }
  return {
    insertOrFind: insertOrFind(upsert, syntax, scope, facts),
    update: (step) => changeJob(step, facts, byKey, scope),
  }
}

const lockEach: Syntax['locate'] = (entity, rows, columns, parameters, scope) => {
  const list = scope.selectList(columns, scope.references(columns))
  const selects = rows.map(({ key }, place) => {
    const isRow = matchKeys(scope.references(entity.key), entity.key, [key as KeyValues], parameters, scope)
    return `(select ${list && `${list}, `}'${place}' as c${columns.length} from ${scope.table(entity)} where ${isRow} for update)`
  })
  return selects.join(' union all ')
}

function insertOrFind(
  upsert: Upsert,
  syntax: Syntax,
  scope: Scope,
  facts: Facts,
): UpsertWays['insertOrFind'] {
  let isFirst = true
  return (rows, isPlain, tell) => {
    // ON DUPLICATE KEY fires the triggers of an UPDATE, so it is kept from the rows that are seen to be there.
    const looksFirst = isFirst && facts.watched.includes('update')
    isFirst = false
    const write = (indexed: readonly string[], seen: ReadonlySet<number>): Job => {
      const places = [...rows.keys()].filter((place) => !seen.has(place))
      const inserts = insertStatements(rows, places, isPlain, upsert, syntax, scope)
      const found = searchIndex(rows, upsert, indexed, ' for update', scope)
      const statements = [...inserts, command('select hex(@varve_met) as c0'), ...found.statements]
      return andThen(statements, (results) => {
        const met = inserts.length === 0 ? '' : readText(String(results[inserts.length]!.rows[0]!.c0))
        const stored = new Set([...seen, ...met.split(',').map((number) => Number(number) - 1)])
        for (const [place, values] of found.read(results.slice(inserts.length + 1)))
          tell(place, { values, isNew: !stored.has(place) })
        return NOTHING
      })
    }
    return withIndexColumns(upsert, scope, (indexed) => {
      if (!looksFirst) return write(indexed, new Set())
      const look = searchIndex(rows, upsert, indexed, '', scope)
      return andThen(look.statements, (results) =>
        write(indexed, new Set(look.read(results).map(([place]) => place))),
      )
    })
  }
}

function insertStatements(
  rows: readonly Row[],
  places: readonly number[],
  isPlain: boolean,
  upsert: Upsert,
  syntax: Syntax,
  scope: Scope,
): Statement[] {
  const { entity, by } = upsert
  let count = 0
  const numbering: Syntax = {
    ...syntax,
    assigned(column, ...rest) {
      const value = syntax.assigned(column, ...rest)
      if (column !== by[0]) return value
      const start = count === 0 ? `length(@varve_met := ',') and ` : ''
      return `if(${start}(@varve_row := ${places[count++]! + 1}), ${value}, null)`
    },
  }
  const name = scope.column(by[0]!)
  const ending = isPlain
    ? ''
    : ` on duplicate key update ${name} = if(length(@varve_met := concat(@varve_met, @varve_row, ',')), ${name}, ${name})`
  const chosen = places.map((place) => rows[place]!)
  return insertParts(chosen, upsert, syntax).map((part) =>
    scope.statement((parameters) => insertText(entity, part, parameters, numbering, scope) + ending),
  )
}

/** Gives the job the columns of an index that is partial or ignores case, which are computed ones in part. */
function withIndexColumns({ entity, unique }: Upsert, scope: Scope, jobOf: (names: string[]) => Job): Job {
  if (unique === undefined) return jobOf([])
  const statement = scope.statement(
    (parameters) =>
      `select hex(column_name) as c0 from ${catalogOf('statistics', entity, parameters, scope)} ` +
      `and index_name = ${text(unique.name, parameters)} order by seq_in_index`,
  )
  return andThen([statement], ([result]) => jobOf(result!.rows.map(({ c0 }) => readText(String(c0)))))
}

/** MariaDB uses an index on computed columns only if they are named. Without it, a locking read locks every row. */
function searchIndex(
  rows: readonly Row[],
  upsert: Upsert,
  indexed: readonly string[],
  lock: string,
  scope: Scope,
): Search {
  const tests = (given: (column: Column) => string): string[] =>
    indexed.flatMap((name, at) => {
      if (!/^varve_unique\d+_\d+$/.test(name)) return []
      const column = upsert.unique!.columns[at]
      return ` and t.${name} = ${column === undefined ? 1 : `lower(${given(column)})`}`
    })
  return search(rows, upsert, scope, (select, given) => `(${select}${tests(given).join('')}${lock})`)
}
