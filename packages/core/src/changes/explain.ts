import type { ChangeSet } from '../actions/change-set.js'
import { checkOptions, kindOf, printable, VarveError } from '../errors.js'
import { isGenerated, type Plan, type PlanCheck, type PlanStep, type PlanValue } from '../plan/plan.js'
import type { Schema } from '../schema/schema.js'
import { describeKey } from '../state/identity.js'
import type { Diff } from './diff.js'
import { changeLines, diffLines, HIDDEN } from './lines.js'

/** Options of {@link explain}. */
export interface ExplainOptions {
  /** How many rows to list: of each step of a plan, by default 10, or of a diff or change set, by default 100. */
  readonly rows?: number
  /** Also show the values that are written. They are left out by default, to keep data out of logs. */
  readonly values?: boolean
}

const MOST_CHARACTERS = 60
const MOST_LINES = 100

/**
 * A plan, a diff or a change set as text for a person. For a plan: what would be written, in which order, and why.
 *
 * @example
 * console.log(explain(plan(session), { values: true }))
 */
export function explain<S extends Schema>(
  subject: Plan | Diff<S> | ChangeSet,
  options: ExplainOptions = {},
): string {
  checkOptions('explain()', options, ['rows', 'values'])
  const { rows, values = false } = options
  if (rows !== undefined && !(rows === Infinity || (Number.isInteger(rows) && rows >= 0)))
    throw new VarveError('invalid-option', 'In explain(), rows is a whole number, 0 or more, or Infinity.')
  if (typeof values !== 'boolean')
    throw new VarveError('invalid-option', 'In explain(), values is true or false.')
  const has = (list: string): boolean =>
    Array.isArray((subject as unknown as Record<string, unknown>)?.[list])
  if (has('steps')) return explainPlan(subject as Plan, options)
  if (!has('links') || !(has('objects') || has('rows'))) {
    const message = `explain() takes the result of plan(), diff() or changesOf(), not ${kindOf(subject)}.`
    throw new VarveError('invalid-value', message)
  }
  const showValue = values ? show : undefined
  const lines = has('objects')
    ? diffLines(subject as Diff, showValue)
    : changeLines(subject as ChangeSet, showValue)
  if (lines.length === 0) return 'No changes.'
  return withRest(lines.slice(0, rows ?? MOST_LINES), lines.length)
    .map(printable)
    .join('\n')
}

function withRest(lines: string[], total: number): string[] {
  const more = total - lines.length
  return more > 0 ? [...lines, `… and ${more.toLocaleString('en-US')} more`] : lines
}

function explainPlan(plan: Plan, options: ExplainOptions): string {
  if (plan.steps.length === 0) return 'Nothing to write.'
  return plan.steps
    .flatMap((step, at) => [
      ...(plan.checks ?? []).filter((check) => check.step === at).map(describeCheck),
      `${at + 1}. ${heading(step)}${limitOf(step, options)}`,
      ...details(step, options).map((line) => `   ${line}`),
    ])
    .map(printable)
    .join('\n')
}

function describeCheck(check: PlanCheck): string {
  if (check.kind === 'unreferenced')
    return `check that no row outside the scope refers to ${check.reason}, by ${check.side}`
  if (check.kind === 'unmoved') return `check that no ${check.entity} has moved: ${check.reason}`
  return `check that the scope has ${countOf(check.keys)} of ${check.entity}: ${check.reason}`
}

function countOf({ length }: readonly unknown[]): string {
  return `${length.toLocaleString('en-US')} ${length === 1 ? 'row' : 'rows'}`
}

function limitOf(step: PlanStep, { values = false }: ExplainOptions): string {
  const where = 'set' in step ? step.set.where : 'where' in step ? step.where : undefined
  if (where === undefined) return ''
  const parts = Object.entries(where).map(([name, choices]) =>
    values ? `${name} = ${choices.map(show).join(' or ')}` : name,
  )
  return `, limited by ${parts.join(', ')}`
}

function heading(step: PlanStep): string {
  if (step.kind === 'deleteSet') return `delete from ${step.entity}: ${step.reason}`
  if (step.kind === 'clearSet') return `clear ${step.attributes.join(', ')} in ${step.entity}: ${step.reason}`
  if (step.kind === 'updateSet')
    return `set ${Object.keys(step.values).join(', ')} in ${step.entity}: ${step.reason}`
  if (step.kind === 'unlinkSet') return `unlink in ${step.table}: ${step.reason}`
  return `${step.kind} ${'table' in step ? `in ${step.table}` : step.entity} (${countOf(step.rows)})`
}

function details(step: PlanStep, { rows: most = 10, values: showsValues = false }: ExplainOptions): string[] {
  if (!('rows' in step) || most === 0) return []
  const lines = step.rows.slice(0, most).map((row) => {
    if (!('ref' in row)) return row.reason
    const subject =
      row.key === undefined || row.key.some(isGenerated) ? row.ref : describeKey(step.entity, row.key)
    const written = Object.entries('values' in row ? row.values : {})
    const hidden = ('hidden' in step && step.hidden) || []
    const listed = written.map(([name, value]) =>
      showsValues ? `${name} = ${hidden.includes(name) ? HIDDEN : show(value)}` : name,
    )
    return `${subject}: ${row.reason}${listed.length > 0 ? ` (${listed.join(', ')})` : ''}`
  })
  return withRest(lines, step.rows.length)
}

function show(value: PlanValue): string {
  if (isGenerated(value)) return `<${value.attribute} of ${value.ref}>`
  if (typeof value === 'object' && value !== null && '$varve' in value)
    return 'by' in value ? `<itself + ${value.by}>` : `<${value.$varve}>`
  const text = JSON.stringify(value)
  return text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text
}
