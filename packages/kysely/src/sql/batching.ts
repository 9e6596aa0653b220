// The law of batching: a step does what its rows would do one statement at a time, in the listed order. This file
// decides, for every dialect, whether the rows of a step may share statements.
import type { PlanStep } from 'varve'
import { type Entity, type KeyValues, namesOf, type RowOf, type StepOf } from '#core'
import { valueIn, writtenColumns } from './changes.js'
import type { Job } from './dialect.js'
import { andThen } from './jobs.js'
import { chunks, type Scope } from './scope.js'
import { isUpdate } from './sets.js'
import { leavesFirst, parentsQuery } from './trees.js'

export type Verb = 'insert' | 'update' | 'delete'
export type RowStep = Extract<PlanStep, { kind: Verb }>

/** What the catalog says of a table. Columns have their names in SQL. */
export interface TableFacts {
  /** The verbs for which a trigger, rule, view or policy can tell a batch from its rows. */
  readonly watched: readonly Verb[]
  /** The verbs for which a batch of listed rows needs more privileges than this connection has. */
  readonly forbidden: readonly Verb[]
  /** The columns of foreign keys to the same table that are checked at the end of each statement. */
  readonly selfReferences: readonly string[]
  /** The columns of unique constraints that are checked there too. Null where only the schema can say. */
  readonly deferrable: readonly string[] | null
}

/** Taken for granted where there is no connection to ask, or where the facts make no difference. */
export const PLAIN_TABLE: TableFacts = { watched: [], forbidden: [], selfReferences: [], deferrable: [] }

/** The ways in which a dialect can write one step. */
export interface Ways {
  /** In as few statements as it can, and in any order. */
  batch(): Job
  /** Each row takes effect, with all that it sets off, before the next. */
  rowByRow(): Job
  /** For rows that satisfy a constraint only together, and so cannot go row by row. */
  together(): Job
}

export function goesRowByRow(verb: Verb, { watched, forbidden }: TableFacts): boolean {
  return watched.includes(verb) || forbidden.includes(verb)
}

/** The plan has no order for a foreign key that the schema does not declare. */
function undeclaredLinks(entity: Entity, { selfReferences }: TableFacts): string[] {
  const declared = entity.selfLinks.flatMap(({ columns }) => columns.map(({ sqlName }) => sqlName))
  return selfReferences.filter((name) => !declared.includes(name))
}

export function chooseSetWay(
  step: StepOf<'deleteSet' | 'clearSet' | 'updateSet'>,
  facts: TableFacts,
  ways: Ways,
  scope: Scope,
): Job {
  const verb = isUpdate(step) ? 'update' : 'delete'
  if (!facts.watched.includes(verb)) return ways.batch()
  const needsOneCheck = verb === 'delete' && undeclaredLinks(scope.entity(step.entity), facts).length > 0
  return needsOneCheck ? ways.together() : ways.rowByRow()
}

export function chooseWay(step: RowStep, facts: TableFacts, ways: Ways, scope: Scope): Job {
  if (step.rows.length === 1 || !goesRowByRow(step.kind, facts)) return ways.batch()
  const entity = scope.entity(step.entity)
  const undeclared = undeclaredLinks(entity, facts)
  if (step.kind === 'delete') return undeclared.length > 0 ? ways.together() : unlessRing(step, ways, scope)
  const written = writtenColumns(entity, step.rows).map(({ sqlName }) => sqlName)
  const deferrable =
    facts.deferrable ??
    entity.uniques.flatMap(({ deferrable, columns }) =>
      deferrable ? columns.map(({ sqlName }) => sqlName) : [],
    )
  const needsOneCheck =
    step.kind === 'update'
      ? deferrable.some((name) => written.includes(name))
      : undeclared.some((name) => written.includes(name)) || refersAhead(step, entity)
  return needsOneCheck ? ways.together() : ways.rowByRow()
}

/** Whether a new row refers to a later one, as one of a ring must. */
function refersAhead({ rows }: StepOf<'insert'>, entity: Entity): boolean {
  return entity.selfLinks.some(({ columns, deferred }) => {
    if (deferred) return false
    const wanted = new Set<string>()
    return rows.some((row) => {
      const key = entity.key.map((column) => valueIn(row, column))
      if (!key.includes(undefined) && wanted.has(JSON.stringify(key))) return true
      const parent = columns.map((column) => valueIn(row, column) ?? null)
      if (!parent.includes(null)) wanted.add(JSON.stringify(parent))
      return false
    })
  })
}

/** A delete step holds only keys, so the database is asked whether its rows form a ring. */
function unlessRing(step: Extract<RowStep, { kind: 'delete' }>, ways: Ways, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const links = entity.selfLinks.filter(({ required, deferred }) => required && !deferred)
  if (links.length === 0) return ways.rowByRow()
  const keys = step.rows.map(({ key }) => key as KeyValues)
  const queries = links.map(({ columns }) => parentsQuery(entity, namesOf(columns), scope))
  const parts = chunks(keys, Math.floor(scope.dialect.mostKeyValues / entity.key.length))
  const references = scope.references(entity.key, 't')
  const statements = queries.flatMap(({ select }) =>
    parts.map((part) =>
      scope.statement(
        (parameters) =>
          `${select} where ${scope.dialect.matchKeys(references, entity.key, part, parameters, scope)}`,
      ),
    ),
  )
  return andThen(statements, (results) =>
    leavesFirst(queries[0]!.read(results)).ring.length > 0 ? ways.together() : ways.rowByRow(),
  )
}

/** Names the columns that a row assigns. */
export function assignedBy(entity: Entity, row: RowOf<'update'>): string {
  let name = ''
  for (const column of entity.columns)
    name += valueIn(row, column) !== undefined ? 'x' : row.defaults?.includes(column.name) ? 'd' : '-'
  return name
}

/** Gathers the rows that have the same shape. With `keepsOrder`, only neighbours. */
export function byShape<Row>(
  rows: readonly Row[],
  shapeOf: (row: Row) => string,
  keepsOrder: boolean,
): Row[][] {
  const groups: Row[][] = []
  const open = new Map<string, Row[]>()
  for (const row of rows) {
    const shape = shapeOf(row)
    if (!open.has(shape)) {
      if (keepsOrder) open.clear()
      groups.push([])
      open.set(shape, groups.at(-1)!)
    }
    open.get(shape)!.push(row)
  }
  return groups
}

export function hasDefaults({ rows }: StepOf<'update'>): boolean {
  return rows.some(({ defaults }) => defaults !== undefined)
}
