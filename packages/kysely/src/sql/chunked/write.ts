import type { PlanStep } from 'varve'
import type { Table } from '#core'
import { PLAIN_TABLE } from '../batching.js'
import type { Share, Writer } from '../dialect.js'
import { tableOf } from '../joins.js'
import type { Scope } from '../scope.js'
import { isNested } from '../sets.js'
import { upsertJob, upsertOf } from '../upsert.js'
import { changeJob } from './change.js'
import { insertJob, insertNeedsFacts } from './insert.js'
import { linkJob, unlinkJob } from './links.js'
import { keysJob, setJob } from './sets.js'
import type { Facts, Syntax } from './syntax.js'

const PLAIN: Facts = { ...PLAIN_TABLE, takesOrderBy: false }

function needsFacts(step: PlanStep, syntax: Syntax, scope: Scope): boolean {
  if (!('rows' in step))
    return syntax.triggersMayWriteSources ? 'set' in step && step.set.tree !== undefined : isNested(step)
  if (step.kind === 'upsert')
    return (
      syntax.hasRaces ||
      (step.rows.length > 1 && step.rows.some(({ overwrite, touch }) => overwrite.length > 0 || touch))
    )
  if (step.rows.length === 1 || step.kind === 'link') return false
  return step.kind !== 'insert' || insertNeedsFacts(step, syntax, scope)
}

export function chunkedWriter({ steps }: Share, syntax: Syntax, scope: Scope): Writer {
  const known = new Map<Table, Facts>()
  return {
    async prepare(run) {
      const needy = steps.filter((step) => needsFacts(step, syntax, scope))
      const tables = [...new Set(needy.map((step) => tableOf(step, scope)))]
      const facts = await syntax.prepare(steps, tables, scope, run)
      tables.forEach((table, at) => known.set(table, facts[at]!))
    },
    job(step) {
      const facts = known.get(tableOf(step, scope)) ?? PLAIN
      switch (step.kind) {
        case 'insert':
          return insertJob(step, facts, syntax, scope)
        case 'upsert': {
          const upsert = upsertOf(step, scope)
          return upsertJob(step, upsert, syntax.upsert(upsert, facts, scope))
        }
        case 'update':
        case 'delete':
          return changeJob(step, facts, syntax, scope)
        case 'link':
          return linkJob(step, syntax, scope)
        case 'unlink':
          return unlinkJob(step, facts, syntax, scope)
        default:
          return setJob(step, facts, syntax, scope)
      }
    },
    keysOf: (set) => keysJob(set, syntax, scope),
  }
}
