import type { InsertRow, InsertStep } from '../../../../core/src/plan/plan.js'
import type { Column, Entity } from '../../../../core/src/schema/model.js'
import { isAtomic } from '../../../../core/src/values/atomic.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import { affectedRows, checkCount } from '../../sql/counts.js'
import type { Job } from '../../sql/dialect.js'
import { itemName, chunks, type Parameters, type Scope } from '../../sql/scope.js'
import { scalar, unnested, vector } from './values.js'

const MOST_PARAMETERS = 32_767
const MOST_SHAPES = 100

export function nowFor({ type }: Column): string {
  return type.kind === 'date' ? 'current_date' : type.kind === 'timestamp' ? 'localtimestamp' : 'now()'
}

/** Rows that leave the same columns to the database, with their places in the step. */
interface Shape {
  readonly rows: InsertRow[]
  readonly places: number[]
}

/** `unnest` cannot say DEFAULT, so each shape is an INSERT of its own. Many of them share one statement. */
function shapesByStatement(step: InsertStep, entity: Entity): (readonly Shape[])[] {
  const most = Math.min(MOST_SHAPES, Math.floor(MOST_PARAMETERS / entity.columns.length))
  const statements = [new Map<string, Shape>()]
  step.rows.forEach((row, place) => {
    let name = ''
    for (const attribute of step.returning)
      name += !Object.hasOwn(row.values, attribute) ? 'd' : isAtomic(row.values[attribute]) ? 'n' : 'v'
    // A row that refers to an earlier one must not move to an earlier statement.
    if (step.ordered && statements.at(-1)!.size === most && !statements.at(-1)!.has(name))
      statements.push(new Map())
    const shapes = statements.at(-1)!
    if (!shapes.has(name)) shapes.set(name, { rows: [], places: [] })
    shapes.get(name)!.rows.push(row)
    shapes.get(name)!.places.push(place)
  })
  return statements.flatMap((shapes) => chunks([...shapes.values()], most))
}

function insertText(entity: Entity, { rows }: Shape, parameters: Parameters, scope: Scope): string {
  const { values: first } = rows[0]!
  const columns = entity.columns.filter(({ name }) => Object.hasOwn(first, name))
  if (columns.length === 0)
    return `insert into ${scope.table(entity)} select from generate_series(1, ${parameters.add(String(rows.length))}::text::integer)`
  const overriding = columns.some(({ definition }) => definition.generated) ? ' overriding system value' : ''
  const into = `insert into ${scope.table(entity)} (${scope.references(columns).join(', ')})${overriding}`
  const given = columns.filter(({ name }) => !isAtomic(first[name]))
  if (rows.length === 1) {
    const items = columns.map((column) =>
      given.includes(column)
        ? scalar(column, first[column.name] as Stored, parameters, scope)
        : nowFor(column),
    )
    return `${into} values (${items.join(', ')})`
  }
  const items = columns.map((column) =>
    given.includes(column) ? unnested(column, `v.c${column.index}`, scope) : nowFor(column),
  )
  if (given.length === 0)
    return `${into} select ${items.join(', ')} from generate_series(1, ${parameters.add(String(rows.length))}::text::integer)`
  const vectors = given.map((column) =>
    vector(
      column,
      rows.map(({ values }) => values[column.name] as Stored),
      parameters,
      scope,
    ),
  )
  const names = given.map(({ index }) => `c${index}`).join(', ')
  return `${into} select ${items.join(', ')} from unnest(${vectors.join(', ')}) with ordinality v(${names}, n) order by v.n`
}

export function insertJob(step: InsertStep, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const returning = scope.columns(entity, step.returning)
  const parts = shapesByStatement(step, entity)
  if (returning.length === 0) {
    return {
      statements: parts.map(([shape]) =>
        scope.statement((parameters) => insertText(entity, shape!, parameters, scope)),
      ),
      finish: (results) => (checkCount(step, affectedRows(results)), []),
    }
  }
  const decode = scope.rowDecoder(returning)
  const returned = `returning ${scope.selectList(returning, scope.references(returning))}`
  if (step.rows.length === 1) {
    return {
      statements: [
        scope.statement(
          (parameters) => `${insertText(entity, parts[0]![0]!, parameters, scope)} ${returned}`,
        ),
      ],
      finish: ([result]) => (checkCount(step, result!.rows.length), result!.rows.map(decode)),
    }
  }
  // RETURNING cannot name a column of the source. The server numbers each row as it inserts it, in the order asked
  // for, and that number travels with the row: the order in which rows reach us plays no part.
  const statements = parts.map((shapes) =>
    scope.statement((parameters) => {
      const inserts = shapes.map(
        (shape, at) => `varve_w${at} as (${insertText(entity, shape, parameters, scope)} ${returned})`,
      )
      const selects = shapes.map(
        (_, at) =>
          `select *, ((row_number() over () - 1) * ${MOST_SHAPES} + ${at})::text as c${returning.length} from varve_w${at}`,
      )
      return `with ${inserts.join(', ')} ${selects.join(' union all ')}`
    }),
  )
  return {
    statements,
    finish(results) {
      checkCount(
        step,
        results.reduce((count, { rows }) => count + rows.length, 0),
      )
      const values = new Array<Stored[]>(step.rows.length)
      results.forEach(({ rows }, at) => {
        rows.forEach((row) => {
          const number = Number(row[itemName(returning.length)])
          values[parts[at]![number % MOST_SHAPES]!.places[Math.floor(number / MOST_SHAPES)]!] = decode(row)
        })
      })
      return values
    },
  }
}
