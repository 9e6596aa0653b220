import type { Plan, Schema } from 'varve'
import { checkOptions, modelOf } from '#core'
import { dialectNamed } from '../dialects/index.js'
import type { DialectName, Statement } from '../sql/dialect.js'
import { Scope } from '../sql/scope.js'
import { withValuesOnWrite } from './on-write.js'
import { resolveStep } from './resolve.js'

/**
 * The statements of a plan, with no connection. A key that the database will generate shows as `<id of Author:ada>`.
 * They are those for tables without triggers, rules or policies.
 *
 * @example
 * toSql(schema, plan(session), { dialect: 'sqlite' })
 */
export function toSql(
  schema: Schema,
  plan: Plan,
  options: { readonly dialect?: DialectName } = {},
): Statement[] {
  checkOptions('toSql()', options, ['dialect'])
  const scope = Scope.of(modelOf(schema), dialectNamed(options.dialect ?? 'postgres'), undefined)
  const { steps } = withValuesOnWrite(modelOf(schema), plan)
  const writer = scope.dialect.writer({ steps, holds: () => true, hints: new Map() }, scope)
  return steps.flatMap(
    (step) => writer.job(resolveStep(step, ({ ref, attribute }) => `<${attribute} of ${ref}>`)).statements,
  )
}
