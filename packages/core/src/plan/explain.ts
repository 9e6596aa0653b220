import { checkOptions, kindOf, VarveError } from '../errors.js'
import { describeKey } from '../state/identity.js'
import { isAtomic } from '../values/atomic.js'
import { isGenerated, type Plan, type PlanStep, type PlanValue } from './plan.js'

/** Options of {@link explain}. */
export interface ExplainOptions {
  /** How many rows of each step to list. The default is 10; with 0 only the steps are listed. */
  readonly rows?: number
  /** Also show the values that are written. They are left out by default, to keep data out of logs. */
  readonly values?: boolean
}

const MOST_CHARACTERS = 60

/**
 * A plan as text for a person: what would be written, in which order, and why.
 *
 * @example
 * console.log(explain(plan(session), { values: true }))
 */
export function explain(plan: Plan, options: ExplainOptions = {}): string {
  checkOptions('explain()', options, ['rows', 'values'])
  if (!Array.isArray(plan?.steps))
    throw new VarveError('invalid-value', `explain() takes the result of plan(session), not ${kindOf(plan)}.`)
  if (plan.steps.length === 0) return 'Nothing to write.'
  return plan.steps
    .flatMap((step, at) => [
      `${at + 1}. ${heading(step)}`,
      ...details(step, options).map((line) => `   ${line}`),
    ])
    .join('\n')
}

function heading(step: PlanStep): string {
  if (step.kind === 'deleteSet') return `delete from ${step.entity}: ${step.reason}`
  if (step.kind === 'clearSet') return `clear ${step.attributes.join(', ')} in ${step.entity}: ${step.reason}`
  if (step.kind === 'unlinkSet') return `unlink in ${step.table}: ${step.reason}`
  const count = `${step.rows.length.toLocaleString('en-US')} ${step.rows.length === 1 ? 'row' : 'rows'}`
  return `${step.kind} ${'table' in step ? `in ${step.table}` : step.entity} (${count})`
}

function details(step: PlanStep, { rows: most = 10, values: showsValues = false }: ExplainOptions): string[] {
  if (!('rows' in step) || most === 0) return []
  const lines = step.rows.slice(0, most).map((row) => {
    if (!('ref' in row)) return row.reason
    const subject =
      row.key === undefined || row.key.some(isGenerated) ? row.ref : describeKey(step.entity, row.key)
    const written = Object.entries('values' in row ? row.values : {})
    const listed = written.map(([name, value]) => (showsValues ? `${name} = ${show(value)}` : name))
    return `${subject}: ${row.reason}${listed.length > 0 ? ` (${listed.join(', ')})` : ''}`
  })
  const more = step.rows.length - lines.length
  return more > 0 ? [...lines, `… and ${more.toLocaleString('en-US')} more`] : lines
}

function show(value: PlanValue): string {
  if (isGenerated(value)) return `<${value.attribute} of ${value.ref}>`
  if (isAtomic(value)) return value.$varve === 'now' ? '<now>' : `<itself + ${value.by}>`
  const text = JSON.stringify(value)
  return text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text
}
