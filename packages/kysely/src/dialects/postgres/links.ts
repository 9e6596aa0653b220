// Rows of join tables.
import type { Join, KeyValues, StepOf, Stored } from '#core'
import { goesRowByRow } from '../../sql/batching.js'
import { affectedRows, checkCount } from '../../sql/counts.js'
import type { Job, RawResult, Run } from '../../sql/dialect.js'
import { complete, NOTHING, runJob } from '../../sql/jobs.js'
import { endOf, type JoinColumn, joinColumns, joinRows } from '../../sql/joins.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import { guard } from './catalog.js'
import type { Catalog } from './known-facts.js'
import { eachRow } from './loop.js'
import { orTogether } from './retry.js'
import { scalar, unnested, vector } from './values.js'

/** Pairs as SQL. */
interface Source {
  /** A FROM item `v`, whose column `n` counts from 1. */
  readonly from: string
  readonly items: readonly string[]
}

class JoinTable {
  readonly join: Join
  readonly name: string
  readonly columns: readonly JoinColumn[]

  constructor(
    step: StepOf<'link'>,
    private readonly scope: Scope,
  ) {
    this.join = endOf(step, scope).join
    this.name = scope.table(this.join)
    this.columns = joinColumns(this.join)
  }

  get columnList(): string {
    return this.columns.map(({ name }) => this.scope.dialect.quote(name)).join(', ')
  }

  source(rows: readonly KeyValues[], parameters: Parameters): Source {
    const { columns, scope } = this
    const vectors = columns.map(({ column }, at) =>
      vector(
        column,
        rows.map((row) => row[at]),
        parameters,
        scope,
      ),
    )
    return {
      from: `unnest(${vectors.join(', ')}) with ordinality v(${columns.map((_, at) => `c${at}`).join(', ')}, n)`,
      items: columns.map(({ column }, at) => unnested(column, `v.c${at}`, scope)),
    }
  }

  items(row: KeyValues, parameters: Parameters): string[] {
    return this.columns.map(({ column }, at) => scalar(column, row[at]!, parameters, this.scope))
  }

  holds(alias: string, items: readonly string[]): string {
    return allEqual(
      collated(
        this.columns.map(({ name }) => `${alias}.${this.scope.dialect.quote(name)}`),
        this.columns.map(({ column }) => column),
      ),
      items,
    )
  }

  lacks(items: readonly string[]): string {
    return `not exists (select from ${this.name} t where ${this.holds('t', items)})`
  }

  insert(items: readonly string[], from: string, conditions: readonly string[]): string {
    const where = conditions.length === 0 ? '' : ` where ${conditions.join(' and ')}`
    return `insert into ${this.name} (${this.columnList}) select ${items.join(', ')}${from && ` from ${from}`}${where}`
  }
}

/** A pair that another transaction has just made is as good as ours, so a conflict is no error at first. */
export function linkJob(step: StepOf<'link'>, catalog: Catalog, scope: Scope): Job {
  const table = new JoinTable(step, scope)
  const rows = joinRows(step, table.columns)
  const facts = catalog.of(table.join)
  const isGuarded = !catalog.knows(table.join)
  const onConflict = facts.takesOnConflict ? ' on conflict do nothing' : ''
  // Looking first needs the SELECT privilege, which a link that is certain does without.
  const unlessThere = (items: readonly string[]): string[] => (step.certain ? [] : [table.lacks(items)])
  const finish = async (results: readonly RawResult[], run: Run): Promise<Stored[][]> => {
    const count = affectedRows(results)
    if (count >= rows.length) return []
    const missing = onConflict === '' && !step.certain ? [] : await missingAmong(rows, table, run, scope)
    if (missing.length === 0) return []
    if (isGuarded && count === 0) {
      await runJob(
        catalog.with([table.join], () => NOTHING),
        run,
      )
      const { insertsInOrder, takesOnConflict } = catalog.of(table.join)
      if (!insertsInOrder || !takesOnConflict) return runJob(linkJob(step, catalog, scope), run)
    }
    // The conflict may have been with another pair, and then the database names the constraint. Or the pair itself has
    // been removed since, and may be made once more.
    const onOwnConflict =
      !step.certain && (await isPairUnique(table, run, scope))
        ? ` on conflict (${table.columnList}) do nothing`
        : ''
    const again = scope.statement((parameters) => {
      const { from, items } = table.source(missing, parameters)
      return `${table.insert(items, from, [table.lacks(items)])} order by v.n${onOwnConflict}`
    })
    const added = onConflict === '' ? 0 : affectedRows([await run(again)])
    checkCount(step, rows.length - missing.length + added)
    return []
  }
  if (facts.isRewritten && !step.certain) {
    // A rule's action would test NOT EXISTS again, after the row is there.
    const insertMissing = async (_: unknown, run: Run): Promise<Stored[][]> => {
      const missing = new Set(await missingAmong(rows, table, run, scope))
      const certain = { ...step, certain: true, rows: step.rows.filter((_, at) => missing.has(rows[at]!)) }
      return runJob(linkJob(certain, catalog, scope), run)
    }
    return { statements: [], finish: insertMissing }
  }
  const statement = scope.statement((parameters) => {
    const { from, items } = table.source(rows, parameters)
    const guards = isGuarded ? [guard('links', table.join, parameters, scope)] : []
    // An anti-join may give its rows in any order, and two flushes must take them in the same.
    return `${table.insert(items, from, [...guards, ...unlessThere(items)])} order by v.n${onConflict}`
  })
  const batch = {
    statements: [statement],
    finish,
    isComplete: !isGuarded && !facts.watched.includes('insert'),
  }
  if (facts.insertsInOrder) return batch
  const statements = rows.map((row) => ({
    text(parameters: Parameters) {
      const items = table.items(row, parameters)
      return table.insert(items, '', unlessThere(items)) + onConflict
    },
    givesRow: false,
  }))
  const rowByRow = eachRow(statements, facts, scope, finish)
  return rows.length > 1 ? orTogether('insert', facts, rowByRow, () => batch) : rowByRow
}

/** Whether ON CONFLICT can name the columns of the pair. */
async function isPairUnique({ name, columns }: JoinTable, run: Run, scope: Scope): Promise<boolean> {
  const { rows } = await run(
    scope.statement((parameters) => {
      const names = columns.map((column) => `${parameters.add(column.name)}::text`)
      return (
        `select 1 from pg_index where indrelid = ${parameters.add(name)}::text::regclass and indisunique and indisvalid ` +
        `and indpred is null and indnkeyatts = ${columns.length} and indnkeyatts = (select count(*) from pg_attribute ` +
        `where attrelid = indrelid and attnum = any((indkey::int2[])[0:indnkeyatts - 1]) and attname::text in (${names.join(', ')}))`
      )
    }),
  )
  return rows.length > 0
}

async function missingAmong(
  rows: readonly KeyValues[],
  table: JoinTable,
  run: Run,
  scope: Scope,
): Promise<KeyValues[]> {
  const result = await run(
    scope.statement((parameters) => {
      const { from, items } = table.source(rows, parameters)
      return `select v.n::text as c0 from ${from} where ${table.lacks(items)}`
    }),
  )
  return result.rows.map(({ c0 }) => rows[Number(c0) - 1]!)
}

export function unlinkJob(step: StepOf<'link'>, catalog: Catalog, scope: Scope): Job {
  const table = new JoinTable(step, scope)
  const facts = catalog.of(table.join)
  const rows = joinRows(step, table.columns)
  if (rows.length === 1 || goesRowByRow('delete', facts)) {
    const statements = rows.map((row) => ({
      text: (parameters: Parameters) =>
        `delete from ${table.name} t where ${table.holds('t', table.items(row, parameters))}`,
      givesRow: false,
    }))
    const rowByRow = eachRow(statements, facts, scope, (results, run) => {
      const count = results.filter((result) => affectedRows([result]) > 0).length
      if (count === rows.length || !step.certain) return []
      const check = (): Job => {
        if (!catalog.of(table.join).uncounted.includes('delete')) checkCount(step, count)
        return NOTHING
      }
      return runJob(catalog.with([table.join], check), run)
    })
    return rows.length > 1
      ? orTogether('delete', facts, rowByRow, () => unlinkAll(step, table, scope))
      : complete(rowByRow)
  }
  return unlinkAll(step, table, scope)
}

function unlinkAll(step: StepOf<'link'>, table: JoinTable, scope: Scope): Job {
  const statement = scope.statement((parameters) => {
    const { from, items } = table.source(joinRows(step, table.columns), parameters)
    const locked = `(select v.* from ${from} join ${table.name} l on ${table.holds('l', items)} order by v.n for update of l) v`
    return (
      `with varve_w as (delete from ${table.name} t using ${locked} where ${table.holds('t', items)} returning v.n) ` +
      'select count(distinct n)::text as c0 from varve_w'
    )
  })
  return {
    statements: [statement],
    isComplete: true,
    finish: ([result]) => (checkCount(step, Number(result!.rows[0]!.c0)), []),
  }
}
