import { VarveError } from '../../../../core/src/errors.js'
import type { InsertRow, InsertStep } from '../../../../core/src/plan/plan.js'
import type { Entity } from '../../../../core/src/schema/model.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import { valueIn, writtenColumns } from '../changes.js'
import { affectedRows, checkCount } from '../counts.js'
import type { Job } from '../dialect.js'
import { runAll } from '../jobs.js'
import type { Parameters, Scope } from '../scope.js'
import { lookUp, partsOf } from './rows.js'
import type { Syntax } from './syntax.js'

export function insertText(
  entity: Entity,
  rows: readonly InsertRow[],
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

/** Rows share a statement if they leave out the same columns. With `keepsOrder`, only neighbours do. */
function byShape(
  entity: Entity,
  rows: readonly InsertRow[],
  keepsOrder: boolean,
  syntax: Syntax,
): InsertRow[][] {
  const deciding = entity.columns.filter((column) => column.databaseDefault && !syntax.takesDefault(column))
  const shapes: InsertRow[][] = []
  const open = new Map<string, InsertRow[]>()
  for (const row of rows) {
    const name = deciding.map((column) => Number(Object.hasOwn(row.values, column.name))).join('')
    if (!open.has(name)) {
      if (keepsOrder) open.clear()
      shapes.push([])
      open.set(name, shapes.at(-1)!)
    }
    open.get(name)!.push(row)
  }
  return shapes.flatMap((shape) => partsOf(shape, 3 * entity.columns.length))
}

/** Rows with a key go first: only those can be referred to within the step, and no generated key then takes theirs. */
export function insertJob(step: InsertStep, syntax: Syntax, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const returning = scope.columns(entity, step.returning)
  const hasKey = ({ values }: InsertRow): boolean =>
    entity.key.every(({ name }) => Object.hasOwn(values, name))
  const keyed = byShape(entity, step.rows.filter(hasKey), step.ordered === true, syntax)
  const keyless = byShape(
    entity,
    step.rows.filter((row) => !hasKey(row)),
    false,
    syntax,
  )
  const generating = keyless.length === 0 ? undefined : syntax.insertForKeys(entity, keyless, scope)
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
