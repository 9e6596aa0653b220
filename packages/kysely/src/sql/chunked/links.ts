import type { LinkStep } from '../../../../core/src/plan/plan.js'
import type { KeyValues } from '../../../../core/src/values/stored.js'
import { affectedRows, checkCount } from '../counts.js'
import type { Job } from '../dialect.js'
import { endOf, joinColumns } from '../joins.js'
import type { Parameters, Scope } from '../scope.js'
import { partsOf } from './rows.js'
import type { Syntax } from './syntax.js'

export function linkJob(step: LinkStep, syntax: Syntax, scope: Scope): Job {
  const { dialect } = scope
  const { join } = endOf(step, scope)
  const table = scope.table(join)
  const held = joinColumns(join)
  const columns = held.map(({ column }) => column)
  const names = held.map(({ name }) => dialect.quote(name))
  const references = names.map((name) => `t.${name}`)
  const text = (rows: readonly KeyValues[], parameters: Parameters): string => {
    const matching = (some: readonly KeyValues[]): string =>
      dialect.matchKeys(references, columns, some, parameters, scope)
    const items = (row: KeyValues): string =>
      columns.map((column, at) => syntax.assigned(column, row[at]!, parameters, scope)).join(', ')
    if (step.kind === 'unlink') return `${syntax.deleteFrom(table)} where ${matching(rows)}`
    const source = step.certain
      ? `values ${rows.map((row) => `(${items(row)})`).join(', ')}`
      : rows
          .map(
            (row) =>
              `select ${items(row)}${syntax.noTable} where not exists (select 1 from ${table} t where ${matching([row])})`,
          )
          .join(' union all ')
    return `insert into ${table} (${names.join(', ')}) ${source}`
  }
  return {
    statements: partsOf(step.rows, 2 * columns.length).map((part) => {
      const rows = part.map(({ key, otherKey }) => key.concat(otherKey) as KeyValues)
      return scope.statement((parameters) =>
        text(
          rows.map((row) => held.map(({ position }) => row[position]!)),
          parameters,
        ),
      )
    }),
    finish: (results) => (checkCount(step, affectedRows(results)), []),
  }
}
