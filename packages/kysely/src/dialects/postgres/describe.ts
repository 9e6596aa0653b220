// Questions about one table that only a few flushes ask.
import type { Table } from '#core'
import type { Run } from '../../sql/dialect.js'
import type { Dialect, Scope } from '../../sql/scope.js'
import { MAY_LOCK } from './catalog.js'

async function ask(items: string, table: Table, scope: Scope, run: Run): Promise<unknown> {
  const { rows } = await run(
    scope.statement(
      (parameters) =>
        `select to_json(${items})::text as c0 from pg_class c where c.oid = ${parameters.add(scope.table(table))}::text::regclass`,
    ),
  )
  return JSON.parse(rows[0]!['c0'] as string)
}

export const mayLockRows: Dialect['mayLockRows'] = async (table, scope, run) =>
  (await ask(`c.relkind in ('r', 'p') and ${MAY_LOCK}`, table, scope, run)) === true

const DESCRIPTION =
  `json_build_object('columns', array(select attname from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = ''), ` +
  `'dependents', array(select d.relname from pg_constraint join pg_class d on d.oid = conrelid ` +
  `where confrelid = c.oid and confdeltype in ('c', 'n', 'd') and conparentid = 0))`

export const describeTable: Dialect['describeTable'] = async (table, scope, run) =>
  (await ask(DESCRIPTION, table, scope, run)) as Awaited<ReturnType<Dialect['describeTable']>>
