import type { Plan, Schema } from 'varve'
import { checkOptions, modelOf } from '#core'
import { dialectNamed } from '../dialects/index.js'
import { checksAgain, jobsOf, recheckJob, wantsLock } from '../sql/checks.js'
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
  const { checks = [] } = plan
  const jobs = steps.flatMap((step, at) => [
    ...checks.flatMap((check) => (check.step === at ? jobsOf(check, wantsLock(check, scope), scope) : [])),
    writer.job(resolveStep(step, ({ ref, attribute }) => `<${attribute} of ${ref}>`)),
  ])
  const last = checks.flatMap((check) => (checksAgain(check, scope) ? recheckJob(check, scope) : []))
  return [...jobs, ...last].flatMap(({ statements }) => statements)
}
