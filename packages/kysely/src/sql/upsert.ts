// An upsert step on any database: insert the rows that are missing, read the others, and update those that differ.
// Each part takes all its rows in one order before the next begins, so two such steps cannot deadlock.
import { VarveError } from 'varve'
import {
  type Column,
  type Entity,
  isAtomic,
  namesOf,
  type PlanValue,
  type RowOf,
  type StepOf,
  type Stored,
} from '#core'
import { valueIn } from './changes.js'
import type { Job, Run } from './dialect.js'
import { runJob } from './jobs.js'
import { conditionsOn, type Where } from './row-filter.js'
import type { Parameters, Scope } from './scope.js'
import { indexPredicate, indexTerms, type Unique } from './unique-index.js'

type Row = RowOf<'upsert'>

/** What is the same for all the rows of a step. */
export interface Upsert {
  readonly entity: Entity
  readonly by: readonly Column[]
  /** The constraint, if it is partial or ignores case. */
  readonly unique: Unique | undefined
  readonly where: Where | undefined
  /** What to read of each row. */
  readonly selected: readonly Column[]
  /** Some rows may be updated. */
  readonly locks: boolean
}

export interface Outcome {
  /** The values of `selected`. */
  readonly values: readonly Stored[]
  readonly isNew: boolean
}

export interface UpsertWays {
  /**
   * Inserts the rows that conflict with none, reads the stored ones, and tells of each by its place. With `isPlain` a
   * conflict is an error.
   */
  insertOrFind(rows: readonly Row[], isPlain: boolean, tell: (place: number, outcome: Outcome) => void): Job
  update(step: StepOf<'update'>): Job
}

/** A row that is in the way of an INSERT may be deleted before it is read. After so many tries it is taken to be hidden. */
const MOST_TRIES = 4

export function upsertOf(step: StepOf<'upsert'>, scope: Scope): Upsert {
  const entity = scope.entity(step.entity)
  const overwritten = new Set(step.rows.flatMap(({ overwrite }) => overwrite))
  return {
    entity,
    by: scope.columns(entity, step.by),
    unique: entity.uniques.find(({ name }) => name === step.unique),
    where: step.where,
    selected: scope.columns(entity, [...new Set([...step.returning, ...overwritten])]),
    locks: overwritten.size > 0 || step.rows.some(({ touch }) => touch !== undefined),
  }
}

/** For PostgreSQL and SQLite. */
export function onConflictDoNothing({ by, unique }: Upsert, scope: Scope): string {
  const terms = unique === undefined ? scope.references(by) : indexTerms(unique, scope)
  const predicate = unique && indexPredicate(unique, scope)
  return ` on conflict (${terms.join(', ')})${predicate === undefined ? '' : ` where ${predicate}`} do nothing`
}

/** A condition: the row `t` is the one that an upsert names. `given` writes the upsert's value of a column. */
export function isNamedBy(
  { entity, by, unique, where }: Upsert,
  given: (column: Column) => string,
  parameters: Parameters,
  scope: Scope,
): string {
  const tests = by.map((column) =>
    unique?.lowered.includes(column)
      ? `lower(${scope.column(column, 't')}) = lower(${given(column)})`
      : `${scope.column(column, 't')} = ${given(column)}`,
  )
  const predicate = unique && indexPredicate(unique, scope, 't')
  return [
    ...tests,
    ...(predicate === undefined ? [] : [predicate]),
    ...conditionsOn('t', entity, where, parameters, scope),
  ].join(' and ')
}

export function upsertJob(step: StepOf<'upsert'>, upsert: Upsert, ways: UpsertWays): Job {
  const outcomes = new Map<Row, Outcome>()
  const attempt = (rows: readonly Row[], isPlain: boolean): Job =>
    ways.insertOrFind(rows, isPlain, (place, outcome) => {
      if (outcomes.has(rows[place]!)) throw misfit(upsert, 'several rows have the value of one upsert')
      outcomes.set(rows[place]!, outcome)
    })
  const sorted = step.ordered ? step.rows : byParents(step.rows, upsert)
  const first = attempt(sorted, false)
  return {
    statements: first.statements,
    async finish(results, run) {
      await first.finish(results, run)
      for (let tries = 1; outcomes.size < sorted.length; tries++) {
        if (tries > MOST_TRIES)
          throw misfit(upsert, 'a row is not under the value that it was just written with')
        // The last try has the database name the constraint that is in the way.
        const missing = sorted.filter((row) => !outcomes.has(row))
        await runJob(attempt(missing, tries === MOST_TRIES), run)
      }
      return updateStored(step, upsert, outcomes, ways, run)
    },
  }
}

/** The plan could not order rows by the keys that their parents were yet to get. */
function byParents(rows: readonly Row[], { by }: Upsert): readonly Row[] {
  const links = by.filter(({ foreignKeys, hasSpellings }) => foreignKeys.length > 0 && !hasSpellings)
  if (links.length === 0) return rows
  return rows.toSorted((a, b) => {
    for (const { name, codec } of links) {
      const order = codec.compare(a.values[name] as Stored, b.values[name] as Stored)
      if (order !== 0) return order
    }
    return 0
  })
}

function misfit({ entity, by }: Upsert, problem: string): VarveError {
  const message = `Cannot upsert ${entity.name} by (${namesOf(by).join(', ')}): ${problem}. The table must have that unique constraint, and store these values as they are given.`
  return new VarveError('schema-mismatch', message, { entity: entity.name })
}

/** Gives the results of the step. Rows that turned out to be one take their turns. */
async function updateStored(
  step: StepOf<'upsert'>,
  upsert: Upsert,
  outcomes: ReadonlyMap<Row, Outcome>,
  ways: UpsertWays,
  run: Run,
): Promise<Stored[][]> {
  const { entity, selected } = upsert
  const keyOf = (values: readonly Stored[]): Stored[] =>
    entity.key.map((column) => values[selected.indexOf(column)]!)
  const current = new Map<string | number, { values: Stored[]; turns: number }>()
  const rounds: { place: number; stored: { values: Stored[] } }[][] = []
  const results = step.rows.map((row, place) => {
    const { values, isNew } = outcomes.get(row)!
    const identity = entity.identityOf(keyOf(values))
    if (!current.has(identity)) current.set(identity, { values: [...values], turns: 0 })
    const stored = current.get(identity)!
    if (!isNew) (rounds[stored.turns++] ??= []).push({ place, stored })
    return values.slice(0, step.returning.length)
  })
  for (const round of rounds) {
    const befores = round.map(({ stored }) => stored.values.slice(0, step.returning.length))
    const changes = round.flatMap(({ place, stored }) => {
      const { ref, reason } = step.rows[place]!
      const values = changesTo(stored.values, step.rows[place]!, upsert)
      return values === undefined ? [] : [{ stored, row: { ref, reason, key: keyOf(stored.values), values } }]
    })
    const rows = changes.map(({ row }) => row)
    const returning = selected.filter(
      ({ name, isKey, readOnly, readBack }) =>
        !isKey && (readOnly || readBack || rows.some(({ values }) => isAtomic(values[name]))),
    )
    const update = { kind: 'update', entity: entity.name, rows, returning: namesOf(returning) } as const
    const returned = rows.length === 0 ? [] : await runJob(ways.update(update), run)
    changes.forEach(({ stored, row }, at) =>
      selected.forEach((column, position) => {
        const value = returning.includes(column)
          ? returned[at]![returning.indexOf(column)]
          : valueIn(row, column)
        if (value !== undefined) stored.values[position] = value as Stored
      }),
    )
    round.forEach(({ place, stored }, at) => {
      results[place] = [...stored.values.slice(0, step.returning.length), ...befores[at]!]
    })
  }
  return results
}

/** Undefined if the stored row has all that the upsert would write. Its version and `onWrite` columns then stay. */
function changesTo(
  stored: readonly Stored[],
  row: Row,
  { entity, selected }: Upsert,
): Record<string, PlanValue> | undefined {
  const held = (column: Column): Stored => stored[selected.indexOf(column)]!
  const values: Record<string, PlanValue> = { ...row.touch }
  for (const name of row.overwrite) {
    const [column, value] = [entity.columnNamed(name), row.values[name]!]
    if (isAtomic(value) || !column.equals(held(column), value as Stored)) values[name] = value
  }
  if (Object.keys(values).length === 0 && row.touch === undefined) return undefined
  for (const { name } of entity.onWrite) values[name] = row.values[name]!
  const { version } = entity
  if (version?.readOnly === false) values[version.name] = version.add(held(version), version.codec.revive(1))
  return Object.keys(values).length === 0 ? undefined : values
}
