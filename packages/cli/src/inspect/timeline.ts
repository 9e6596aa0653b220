// Runs a fixture again, and keeps of each step what the page shows.
import { basename } from 'node:path'
import { explain, VarveError } from 'varve'
import { toSql } from 'varve/kysely'
import { modelOf, type PlanValue } from '#core'
import type { DialectName } from '#kysely'
import {
  CONTROL_CALLS,
  type Frame,
  layOut,
  netWritesOf,
  type Recording,
  rerun,
  type Step,
  titleOf,
} from '#testing'
import { counted } from '../command.js'
import { clipped, Objects, spellValue } from './objects.js'
import type { PageStep, PlanPart, Timeline } from './page/data.js'

const MOST_SOURCE_LINES = 200
const MOST_SQL_CHARACTERS = 4000
const MOST_PARAMETERS = 50
const CONTROL_ACTION = /^varve\/(began|committed|rolledBack|closed|savepoint)/
const DATABASES = { postgres: 'PostgreSQL', sqlite: 'SQLite', mysql: 'MySQL' }

function kindOf({ action, call, error }: Step): PageStep['kind'] {
  if (error !== undefined) return 'failed'
  if (action !== undefined) return CONTROL_ACTION.test(action.type) ? 'control' : 'edit'
  return call === 'write' ? 'write' : call === 'commit' || call === 'rollback' ? 'control' : 'read'
}

/** The next step says the same, as an action. */
function isEcho({ call, error }: Step): boolean {
  return error === undefined && call !== 'prepare' && [...CONTROL_CALLS, 'execute'].includes(call as string)
}

/** Names a collection as its relation does. */
function pageTitleOf({ step, schema }: Frame): string {
  const subjects = step.needs?.map((need) => {
    if (need.kind === 'rows') return need.entity
    const { relation } = modelOf(schema).entityNamed(need.entity).sideNamed(need.side)
    return relation === undefined ? need.side : `${need.entity}.${relation.name}`
  })
  return subjects === undefined ? titleOf(step) : `fetch ${[...new Set(subjects)].join(', ')}`
}

function sourceOf({
  action,
  call,
  needs,
  query,
  statement,
  batches,
  values,
  total,
  results,
  result,
}: Step): string {
  const lines = layOut(action ?? { call, needs, query, statement, batches, values, total, results, result })
  const more = lines.length - MOST_SOURCE_LINES
  const shown = lines.slice(0, MOST_SOURCE_LINES).map((line) => clipped(line))
  return (more > 0 ? [...shown, `… and ${counted(more, 'more line')} in the file`] : shown).join('\n')
}

function summaryOf({ session, transaction, batches, total }: Step, sessions: number): string {
  const rows = batches?.reduce((count, batch) => count + batch.rows.length, 0)
  return [
    sessions > 1 && session !== undefined && `session ${session}`,
    transaction !== undefined && `transaction ${transaction}`,
    rows !== undefined && `${counted(rows, 'row')} read`,
    total !== undefined && `${counted(total, 'row')} counted`,
  ]
    .filter(Boolean)
    .join(' · ')
}

function planOf({ plan, session }: Step, objects: Objects): PlanPart[] | undefined {
  const spell = (values: Readonly<Record<string, PlanValue>>): string =>
    Object.entries(values)
      .map(([name, value]) => `${name} = ${spellValue(value)}`)
      .join(', ')
  return plan?.steps.map((step) => ({
    heading: explain({ steps: [step] }, { rows: 0 }).replace(/^1\. /, ''),
    rows: ('rows' in step ? step.rows : []).map((row) => [
      'ref' in row ? objects.indexOf(session, row.ref) : -1,
      row.reason,
      'values' in row ? spell(row.values) : '',
    ]),
  }))
}

function sqlOf({ step, schema, before }: Frame, dialect: DialectName): PageStep['sql'] {
  const own = step.statement ?? step.query?.expression
  // Only a plan that was reproduced is known to be well formed.
  const statements = own ? [own] : step.plan && before && toSql(schema, step.plan, { dialect })
  const spell = (value: unknown): string =>
    clipped(typeof value === 'bigint' ? String(value) : JSON.stringify(value), 160)
  return statements?.map(({ sql, parameters }) => [
    clipped(sql, MOST_SQL_CHARACTERS),
    [
      ...parameters.slice(0, MOST_PARAMETERS).map((value, at) => `${at + 1}: ${spell(value)}`),
      ...(parameters.length > MOST_PARAMETERS
        ? [`… and ${counted(parameters.length - MOST_PARAMETERS, 'more parameter')}`]
        : []),
    ].join('\n'),
  ])
}

function eventsOf({ events, step }: Frame, objects: Objects): PageStep['events'] {
  const byType = new Map<string, number[]>()
  for (const { type, ref } of events) {
    const index = objects.indexOf(step.session, ref)
    if (index >= 0 && byType.get(type)?.push(index) === undefined) byType.set(type, [index])
  }
  return [...byType]
}

export function timelineOf(file: string, recording: Recording): Timeline {
  const objects = new Objects()
  const steps: PageStep[] = []
  const sessions = new Set(recording.steps.flatMap(({ session }) => session ?? [])).size
  const netWrites = recording.match === 'writes' ? netWritesOf(recording) : undefined
  /** The session of each transaction. */
  const owners = new Map<number | undefined, number>()
  let divergence: string | undefined
  try {
    for (const frame of rerun(file, recording)) {
      const { at, step, before, after } = frame
      const changes = step.from && objects.advance(step.session!, before!)
      if (changes?.length) {
        const source =
          'The session was made or edited outside a store, so the file holds its value and no actions.'
        steps.push({
          number: at + 1,
          session: step.session,
          title: 'edits outside a store',
          kind: 'edit',
          summary: '',
          source,
          changes,
          events: [],
        })
      }
      if (step.session !== undefined) owners.set(step.transaction, step.session)
      const writes = netWrites?.get(at)
      if (isEcho(step) && writes === undefined) continue
      steps.push({
        number: at + 1,
        session: step.session,
        title: pageTitleOf(frame),
        kind: kindOf(step),
        summary: summaryOf(step, sessions),
        source: sourceOf(step),
        error: step.error && `${step.error.fields['code'] ?? step.error.name}: ${step.error.message}`,
        changes: after === undefined ? [] : objects.advance(step.session!, after),
        events: eventsOf(frame, objects),
        plan: before && planOf(step, objects),
        writes: writes?.map(({ ref = '', subject, values }) => [
          objects.indexOf(owners.get(step.transaction), ref),
          subject,
          values,
        ]),
        sql: sqlOf(frame, recording.dialect),
      })
    }
  } catch (error) {
    if (!(error instanceof VarveError) || error.code !== 'replay-divergence') throw error
    divergence = error.message
  }
  const summary = [
    counted(objects.all.length, 'object'),
    counted(recording.steps.length, 'step'),
    sessions > 1 && counted(sessions, 'session'),
    DATABASES[recording.dialect],
    `matched by ${recording.match ?? 'steps'}`,
    recording.triggers && `triggers on ${recording.triggers.join(', ')}`,
    recording.redacted && `redacts ${recording.redacted.join(', ')}`,
  ]
  return {
    title: basename(file),
    summary: summary.filter(Boolean).join(' · '),
    objects: objects.all,
    steps,
    divergence,
  }
}
