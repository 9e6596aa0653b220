import { VarveError } from 'varve'
import { type Column, type Entity, isAtomic, type RowOf, type StepOf, type Stored } from '#core'
import { chooseWay } from '../../sql/batching.js'
import { affectedRows, checkCount } from '../../sql/counts.js'
import type { Job, RawResult } from '../../sql/dialect.js'
import { complete, runJob } from '../../sql/jobs.js'
import { chunks, itemName, type Parameters, type Scope } from '../../sql/scope.js'
import { type Facts, guard } from './catalog.js'
import type { Catalog } from './known-facts.js'
import { eachRow } from './loop.js'
import { orTogether } from './retry.js'
import { scalar, unnested, vector } from './values.js'

const MOST_PARAMETERS = 32_767
const MOST_SHAPES = 100
/** RETURNING cannot name a column of the source, so each source row leaves its number in this setting. */
export const NUMBER = `'varve.row'`

export function nowFor({ type }: Column): string {
  return type.kind === 'date' ? 'current_date' : type.kind === 'timestamp' ? 'localtimestamp' : 'now()'
}

/** Rows that leave the same columns to the database, with their places in the step. */
interface Shape {
  readonly rows: RowOf<'insert'>[]
  readonly places: number[]
}

function shapeOf({ returning }: StepOf<'insert'>, { values }: RowOf<'insert'>): string {
  let name = ''
  for (const attribute of returning)
    name += !Object.hasOwn(values, attribute) ? 'd' : isAtomic(values[attribute]) ? 'n' : 'v'
  return name
}

/** Whether one INSERT can take all the rows, in their order. */
export function hasOneShape(step: StepOf<'insert'>): boolean {
  const first = shapeOf(step, step.rows[0]!)
  return step.rows.every((row) => shapeOf(step, row) === first)
}

/** `unnest` cannot say DEFAULT, so each shape is an INSERT of its own. Many of them share one statement. */
function shapesByStatement(step: StepOf<'insert'>, entity: Entity): (readonly Shape[])[] {
  const most = Math.min(MOST_SHAPES, Math.floor(MOST_PARAMETERS / entity.columns.length))
  const statements = [new Map<string, Shape>()]
  step.rows.forEach((row, place) => {
    const name = shapeOf(step, row)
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

function into(entity: Entity, columns: readonly Column[], scope: Scope): string {
  if (columns.length === 0) return `insert into ${scope.table(entity)}`
  const overriding = columns.some(({ definition }) => definition.generated) ? ' overriding system value' : ''
  return `insert into ${scope.table(entity)} (${scope.references(columns).join(', ')})${overriding}`
}

export function oneRow(
  entity: Entity,
  { values }: RowOf<'insert'>,
  parameters: Parameters,
  scope: Scope,
): string {
  const columns = entity.columns.filter(({ name }) => Object.hasOwn(values, name))
  const items = columns.map((column) =>
    isAtomic(values[column.name])
      ? nowFor(column)
      : scalar(column, values[column.name] as Stored, parameters, scope),
  )
  return `${into(entity, columns, scope)} ${items.length === 0 ? 'default values' : `values (${items.join(', ')})`}`
}

/** The source is `v`, whose column `n` counts from 1. */
export function manyRows(
  entity: Entity,
  rows: readonly RowOf<'insert'>[],
  parameters: Parameters,
  scope: Scope,
): string {
  const { values: first } = rows[0]!
  const columns = entity.columns.filter(({ name }) => Object.hasOwn(first, name))
  const given = columns.filter(({ name }) => !isAtomic(first[name]))
  const items = columns.map((column) =>
    given.includes(column) ? unnested(column, `v.c${column.index}`, scope) : nowFor(column),
  )
  const vectors = given.map((column) =>
    vector(
      column,
      rows.map(({ values }) => values[column.name] as Stored),
      parameters,
      scope,
    ),
  )
  const source =
    given.length === 0
      ? `generate_series(1, ${parameters.add(String(rows.length))}::text::integer) v(n)`
      : `unnest(${vectors.join(', ')}) with ordinality v(${given.map(({ index }) => `c${index}`).join(', ')}, n)`
  return `${into(entity, columns, scope)} select ${items.join(', ')} from ${source}`
}

function returningOf(step: StepOf<'insert'>, scope: Scope): [columns: Column[], clause: string] {
  const columns = scope.columns(scope.entity(step.entity), step.returning)
  const list = scope.selectList(columns, scope.references(columns))
  return [columns, list && ` returning ${list}`]
}

export function insertJob(step: StepOf<'insert'>, catalog: Catalog, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const facts = catalog.of(entity)
  if (step.rows.length === 1) return rowByRow(step, facts, scope)
  const parts = shapesByStatement(step, entity)
  const batch = (): Job => batchJob(step, parts, false, scope)
  const choose = (known: Facts): Job =>
    chooseWay(
      step,
      known,
      {
        batch,
        together: batch,
        rowByRow: () => orTogether('insert', known, rowByRow(step, known, scope), batch),
      },
      scope,
    )
  if (parts.length > 1 || parts[0]!.length > 1 || !facts.insertsInOrder) return choose(facts)
  if (catalog.knows(entity)) return batch()
  const guarded = batchJob(step, parts, true, scope)
  return {
    statements: guarded.statements,
    finish(results, run) {
      if (affectedRows(results) > 0) return guarded.finish(results, run)
      const again = (): Job => {
        // The guard held, so it was a trigger that skipped the rows.
        if (catalog.of(entity).insertsInOrder) checkCount(step, 0)
        return choose(catalog.of(entity))
      }
      return runJob(catalog.with([entity], again), run)
    },
  }
}

function rowByRow(step: StepOf<'insert'>, facts: Facts, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const [columns, returning] = returningOf(step, scope)
  const givesRow = returning !== ''
  const statements = step.rows.map((row) => ({
    text: (parameters: Parameters) => oneRow(entity, row, parameters, scope) + returning,
    givesRow,
  }))
  const job = eachRow(statements, facts, scope, (results) => {
    for (const result of results) {
      const count = givesRow ? result.rows.length : affectedRows([result])
      if (count !== 1) checkCount({ ...step, rows: step.rows.slice(0, 1) }, count)
    }
    const decode = scope.rowDecoder(columns)
    return givesRow ? results.map(({ rows }) => decode(rows[0]!)) : []
  })
  return complete(job)
}

function batchJob(
  step: StepOf<'insert'>,
  parts: (readonly Shape[])[],
  isGuarded: boolean,
  scope: Scope,
): Job {
  const entity = scope.entity(step.entity)
  const [columns, returning] = returningOf(step, scope)
  const number = itemName(columns.length)
  let before = 0
  const insert = ({ rows }: Shape, parameters: Parameters): string => {
    const text = manyRows(entity, rows, parameters, scope)
    const conditions = isGuarded ? [guard('insertsInOrder', entity, parameters, scope)] : []
    if (returning !== '') conditions.push(`set_config(${NUMBER}, (v.n + ${before})::text, true) is not null`)
    before += rows.length
    const where = conditions.length === 0 ? '' : ` where ${conditions.join(' and ')}`
    return `${text}${where}${returning && `${returning}, current_setting(${NUMBER}) as ${number}`}`
  }
  const statements = parts.map((shapes) =>
    scope.statement((parameters) => {
      if (shapes.length === 1) return insert(shapes[0]!, parameters)
      const inserts = shapes.map((shape, at) => `varve_w${at} as (${insert(shape, parameters)})`)
      return `with ${inserts.join(', ')} ${shapes.map((_, at) => `select * from varve_w${at}`).join(' union all ')}`
    }),
  )
  // A server that reads ahead of the row that it inserts gives some number twice.
  const paired = (results: readonly RawResult[]): Stored[][] => {
    const rows = results.flatMap((result) => result.rows)
    checkCount(step, rows.length)
    const places = parts.flat().flatMap((shape) => shape.places)
    const decode = scope.rowDecoder(columns)
    const values = new Array<Stored[] | undefined>(rows.length)
    for (const row of rows) {
      const place = places[Number(row[number]) - 1]
      if (place === undefined || values[place] !== undefined) throw unpaired(entity)
      values[place] = decode(row)
    }
    return values as Stored[][]
  }
  return {
    statements,
    isComplete: true,
    finish: (results) => (returning === '' ? (checkCount(step, affectedRows(results)), []) : paired(results)),
  }
}

function unpaired({ name }: Entity): VarveError {
  const message = `The server does not tell which new row of ${name} got which generated values. Flush after each row.`
  return new VarveError('unsupported', message, { entity: name })
}
