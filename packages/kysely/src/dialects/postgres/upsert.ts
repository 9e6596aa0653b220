import { isAtomic, type RowOf, type StepOf, type Stored } from '#core'
import type { Job, RawResult } from '../../sql/dialect.js'
import { andThen, NOTHING, runJob } from '../../sql/jobs.js'
import { itemName, type Parameters, type Scope } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import {
  isNamedBy,
  onConflictDoNothing,
  type Outcome,
  type Upsert,
  upsertJob,
  upsertOf,
} from '../../sql/upsert.js'
import { guard } from './catalog.js'
import { changeJob } from './change.js'
import { manyRows, NUMBER, oneRow } from './insert.js'
import type { Catalog } from './known-facts.js'
import { eachRow } from './loop.js'
import { unnested, vector } from './values.js'

type Row = RowOf<'upsert'>
type Tell = (place: number, outcome: Outcome) => void

export function postgresUpsertJob(step: StepOf<'upsert'>, catalog: Catalog, scope: Scope): Job {
  const upsert = upsertOf(step, scope)
  const { entity } = upsert
  let isFirst = true
  return upsertJob(step, upsert, {
    insertOrFind(rows, isPlain, tell) {
      const inserted = new Set<number>()
      const insert = (): Job =>
        insertJob(rows, upsert, isPlain, catalog, scope, (place, outcome) => {
          inserted.add(place)
          tell(place, outcome)
        })
      // If the guard of the first try has stopped its INSERT, the facts say how to go on.
      const job = isFirst && haveOneShape(rows, upsert) ? insert() : catalog.with([entity], insert)
      isFirst = false
      return {
        statements: job.statements,
        async finish(results, run) {
          await job.finish(results, run)
          const places = [...rows.keys()].filter((place) => !inserted.has(place))
          const others = places.map((place) => rows[place]!)
          return runJob(
            findJob(others, upsert, rows.length > 1 && !catalog.knows(entity), scope, (at, outcome) =>
              tell(places[at]!, outcome),
            ),
            run,
          )
        },
      }
    },
    update: (update) =>
      catalog.with(update.rows.length > 1 ? [entity] : [], () => changeJob(update, catalog, scope)),
  })
}

/** Rows that leave different columns to the database cannot share an INSERT, and must not leave their order. */
function haveOneShape(rows: readonly Row[], { entity }: Upsert): boolean {
  const kindOf = ({ values }: Row, name: string): number =>
    !Object.hasOwn(values, name) ? 0 : isAtomic(values[name]) ? 1 : 2
  return entity.columns.every(({ name }) => rows.every((row) => kindOf(row, name) === kindOf(rows[0]!, name)))
}

function insertJob(
  rows: readonly Row[],
  upsert: Upsert,
  isPlain: boolean,
  catalog: Catalog,
  scope: Scope,
  tell: Tell,
): Job {
  const { entity, selected } = upsert
  const decode = scope.rowDecoder(selected)
  const ending = `${isPlain ? '' : onConflictDoNothing(upsert, scope)} returning ${scope.selectList(selected, scope.references(selected))}`
  const facts = catalog.of(entity)
  if (rows.length === 1 || !facts.insertsInOrder || !haveOneShape(rows, upsert)) {
    const statements = rows.map((row) => ({
      text: (parameters: Parameters) => oneRow(entity, row, parameters, scope) + ending,
      givesRow: true,
    }))
    return eachRow(statements, facts, scope, (results) => {
      results.forEach(({ rows: [row] }, place) => row && tell(place, { values: decode(row), isNew: true }))
      return []
    })
  }
  const number = itemName(selected.length)
  const statement = scope.statement((parameters) => {
    const text = manyRows(entity, rows, parameters, scope)
    const guards = catalog.knows(entity) ? '' : `${guard('insertsInOrder', entity, parameters, scope)} and `
    return `${text} where ${guards}set_config(${NUMBER}, v.n::text, true) is not null${ending}, current_setting(${NUMBER}) as ${number}`
  })
  return andThen([statement], ([result]) => tellNumbered(result!, upsert, true, scope, tell))
}

/** A statement of its own, whose snapshot shows the rows that the INSERT has waited for. */
function findJob(rows: readonly Row[], upsert: Upsert, isGuarded: boolean, scope: Scope, tell: Tell): Job {
  if (rows.length === 0) return NOTHING
  const { entity, by, selected, locks } = upsert
  const statement = scope.statement((parameters) => {
    const vectors = by.map((column) =>
      vector(
        column,
        rows.map(({ values }) => values[column.name] as Stored),
        parameters,
        scope,
      ),
    )
    const condition = isNamedBy(
      upsert,
      (column) => collated([unnested(column, `v.c${column.index}`, scope)], [column])[0]!,
      parameters,
      scope,
    )
    // No stored row is locked before the missing ones are inserted.
    const where = isGuarded && locks ? ` where ${guard('insertsInOrder', entity, parameters, scope)}` : ''
    return (
      `select ${scope.selectList(selected, scope.references(selected, 't'))}, v.n::text as ${itemName(selected.length)} ` +
      `from unnest(${vectors.join(', ')}) with ordinality v(${by.map(({ index }) => `c${index}`).join(', ')}, n) ` +
      `join ${scope.table(entity)} t on ${condition}${where}${locks ? ' order by v.n for no key update of t' : ''}`
    )
  })
  return andThen([statement], ([result]) => tellNumbered(result!, upsert, false, scope, tell))
}

function tellNumbered(
  { rows }: RawResult,
  { selected }: Upsert,
  isNew: boolean,
  scope: Scope,
  tell: Tell,
): Job {
  const decode = scope.rowDecoder(selected)
  for (const row of rows) tell(Number(row[itemName(selected.length)]) - 1, { values: decode(row), isNew })
  return NOTHING
}
