// Rows of join tables.
import { VarveError } from 'varve'
import type { KeyValues, StepOf } from '#core'
import { goesRowByRow } from '../batching.js'
import { affectedRows, checkCount } from '../counts.js'
import type { Job, Run, Statement } from '../dialect.js'
import { runAll } from '../jobs.js'
import { endOf, type JoinColumn, joinColumns, joinRows } from '../joins.js'
import type { Parameters, Scope } from '../scope.js'
import { partsOf } from './rows.js'
import type { Facts, Syntax } from './syntax.js'

function rowsInParts(step: StepOf<'link'>, columns: readonly JoinColumn[]): KeyValues[][] {
  return partsOf(step.rows, 2 * columns.length).map((rows) => joinRows({ ...step, rows }, columns))
}

function matching(
  alias: string,
  held: readonly JoinColumn[],
  rows: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  const references = held.map(({ name }) => `${alias}.${scope.dialect.quote(name)}`)
  return scope.dialect.matchKeys(
    references,
    held.map(({ column }) => column),
    rows,
    parameters,
    scope,
  )
}

function isConflict(error: unknown): boolean {
  return error instanceof VarveError && error.code === 'unique-violation'
}

/** A pair that another transaction has just made is as good as ours. */
export function linkJob(step: StepOf<'link'>, syntax: Syntax, scope: Scope): Job {
  const { join } = endOf(step, scope)
  const table = scope.table(join)
  const held = joinColumns(join)
  const parts = rowsInParts(step, held)
  const into = `insert into ${table} (${held.map(({ name }) => scope.dialect.quote(name)).join(', ')})`
  const items = (row: KeyValues, parameters: Parameters): string[] =>
    held.map(({ column }, at) => syntax.assigned(column, row[at]!, parameters, scope))
  const missing = (rows: readonly KeyValues[], parameters: Parameters): string =>
    rows
      .map((row) => {
        const list = items(row, parameters).map(
          (item, at) => `${syntax.inUnion(held[at]!.column, item)} as c${at}`,
        )
        return `select ${list.join(', ')}${syntax.noTable} where not exists (select 1 from ${table} t where ${matching('t', held, [row], parameters, scope)})`
      })
      .join(' union all ')
  const insertMissing = (rows: readonly KeyValues[]): Statement =>
    scope.statement((parameters) => `${into} ${missing(rows, parameters)}`)
  const insertAll = (rows: readonly KeyValues[]): Statement =>
    scope.statement(
      (parameters) =>
        `${into} values ${rows.map((row) => `(${items(row, parameters).join(', ')})`).join(', ')}`,
    )

  /** A conflict ends when the other transaction commits, so the next try sees its pair. If not, it was with another. */
  const retry = async (rows: readonly KeyValues[], run: Run): Promise<void> => {
    try {
      await run(insertMissing(rows))
    } catch (error) {
      if (!isConflict(error)) throw error
      if (rows.length === 1) await run(insertMissing(rows))
      else for (const row of rows) await retry([row], run)
    }
  }
  if (syntax.hasRaces) {
    return {
      // Looking first needs the SELECT privilege, which a link that is certain does without.
      statements: parts.map(step.certain ? insertAll : insertMissing),
      finish: (results) => (checkCount(step, affectedRows(results)), []),
      async recover(error, run) {
        if (!isConflict(error)) throw error
        for (const rows of parts) await retry(rows, run)
        return []
      },
    }
  }
  return {
    statements: parts.map(insertMissing),
    async finish(results, run) {
      if (!step.certain || affectedRows(results) === step.rows.length) return []
      const lacking = await runAll(
        parts.map((rows) => scope.statement((parameters) => missing(rows, parameters))),
        run,
      )
      checkCount(step, step.rows.length - lacking.flatMap(({ rows }) => rows).length)
      return []
    },
  }
}

export function unlinkJob(step: StepOf<'link'>, facts: Facts, syntax: Syntax, scope: Scope): Job {
  const { join } = endOf(step, scope)
  const held = joinColumns(join)
  const [start, alias] = syntax.deleteFrom(scope.table(join))
  const parts = goesRowByRow('delete', facts)
    ? joinRows(step, held).map((row) => [row])
    : rowsInParts(step, held)
  return {
    statements: parts.map((rows) =>
      scope.statement((parameters) => `${start} where ${matching(alias, held, rows, parameters, scope)}`),
    ),
    finish(results) {
      const counts = results.map((result, at) => Math.min(affectedRows([result]), parts[at]!.length))
      checkCount(
        step,
        counts.reduce((sum, count) => sum + count, 0),
      )
      return []
    },
  }
}
