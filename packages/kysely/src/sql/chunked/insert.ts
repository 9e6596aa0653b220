import { VarveError } from 'varve'
import type { Entity, RowOf, StepOf, Stored } from '#core'
import { byShape, chooseWay } from '../batching.js'
import { valueIn, writtenColumns } from '../changes.js'
import { affectedRows, checkCount } from '../counts.js'
import type { Job } from '../dialect.js'
import { runAll } from '../jobs.js'
import type { Parameters, Scope } from '../scope.js'
import { insertForRewrittenKeys } from './rewritten-keys.js'
import { lookUp, partsOf } from './rows.js'
import type { Facts, Syntax } from './syntax.js'

export function insertText(
  entity: Entity,
  rows: readonly RowOf<'insert'>[],
  parameters: Parameters,
  syntax: Syntax,
  scope: Scope,
): string {
  const columns = writtenColumns(entity, rows)
  const tuples = rows.map((row) => {
    const items = columns.map((column) => {
      const value = valueIn(row, column)
      return value === undefined ? 'default' : syntax.assigned(column, value, parameters, scope)
    })
    return `(${items.join(', ')})`
  })
  return `insert into ${scope.table(entity)} (${scope.references(columns).join(', ')}) values ${tuples.join(', ')}`
}

/** Rows share a statement if they leave out the same columns. */
export function shaperOf(entity: Entity, syntax: Syntax): (row: RowOf<'insert'>) => string {
  const deciding = entity.columns.filter((column) => column.databaseDefault && !syntax.takesDefault(column))
  return (row) => deciding.map((column) => Number(Object.hasOwn(row.values, column.name))).join('')
}

function hasKey(entity: Entity, { values }: RowOf<'insert'>): boolean {
  return entity.key.every(({ name }) => Object.hasOwn(values, name))
}

/** An INSERT takes its rows in order, so the facts matter only if rows would be regrouped, or for their keys. */
export function insertNeedsFacts(step: StepOf<'insert'>, syntax: Syntax, scope: Scope): boolean {
  const entity = scope.entity(step.entity)
  if (syntax.keysNeedFacts && step.rows.some((row) => !hasKey(entity, row))) return true
  const shapeOf = shaperOf(entity, syntax)
  return byShape(step.rows, shapeOf, true).length > byShape(step.rows, shapeOf, false).length
}

export function insertJob(step: StepOf<'insert'>, facts: Facts, syntax: Syntax, scope: Scope): Job {
  const job = (keepsOrder: boolean): Job => partsJob(step, keepsOrder, facts, syntax, scope)
  const batch = (): Job => job(false)
  return chooseWay(step, facts, { batch, together: batch, rowByRow: () => job(true) }, scope)
}

/** Rows with a key go first: only those can be referred to within the step, and no generated key then takes theirs. */
function partsJob(
  step: StepOf<'insert'>,
  keepsOrder: boolean,
  facts: Facts,
  syntax: Syntax,
  scope: Scope,
): Job {
  const entity = scope.entity(step.entity)
  const returning = scope.columns(entity, step.returning)
  const cut = (isKeyed: boolean, inOrder: boolean): RowOf<'insert'>[][] =>
    byShape(
      step.rows.filter((row) => hasKey(entity, row) === isKeyed),
      shaperOf(entity, syntax),
      inOrder,
    ).flatMap((shape) => partsOf(shape, 3 * entity.columns.length))
  const isRewritten = entity.key.some(({ readBack }) => readBack)
  const keyed = isRewritten ? [] : cut(true, keepsOrder || step.ordered === true)
  const keyless = isRewritten ? [step.rows] : cut(false, keepsOrder)
  const generating = isRewritten
    ? insertForRewrittenKeys(entity, step.rows, syntax, scope)
    : keyless.length === 0
      ? undefined
      : syntax.insertForKeys(entity, keyless, facts, scope)
  const inserts = keyed.map((rows) =>
    scope.statement((parameters) => insertText(entity, rows, parameters, syntax, scope)),
  )
  return {
    statements: [...inserts, ...(generating?.statements ?? [])],
    async finish(results, run) {
      const generated = (await generating?.finish(results.slice(inserts.length), run)) ?? []
      checkCount(step, affectedRows(results.slice(0, inserts.length)) + generated.length)
      if (returning.length === 0) return []
      const keyOf = new Map(keyless.flat().map((row, at) => [row, generated[at]!]))
      const keys = step.rows.map(
        (row) => keyOf.get(row) ?? entity.key.map(({ name }) => row.values[name] as Stored),
      )
      if (returning.every(({ isKey }) => isKey))
        return keys.map((key) => returning.map((column) => key[entity.key.indexOf(column)]!))
      // A query of its own, because SQLite's RETURNING does not show what a trigger wrote.
      const lookup = lookUp(
        entity,
        keys.map((key) => ({ key })),
        returning,
        '',
        syntax,
        scope,
      )
      return allFound(entity, lookup.read(await runAll(lookup.statements, run)))
    },
  }
}

/** For rows that were just written. */
export function allFound(entity: Entity, rows: (Stored[] | undefined)[]): Stored[][] {
  if (!rows.includes(undefined)) return rows as Stored[][]
  const message = `A row of ${entity.name} is not under the key that it was just written with. A trigger or the column's type may have changed the key; give each row its final key.`
  throw new VarveError('schema-mismatch', message, { entity: entity.name })
}
