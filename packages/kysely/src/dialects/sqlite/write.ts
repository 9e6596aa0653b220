import { VarveError } from 'varve'
import { builtInCodec, type Column, Mismatch, type StepOf, type Stored } from '#core'
import { modeOf, operandOf, valueIn } from '../../sql/changes.js'
import { lookUp } from '../../sql/chunked/rows.js'
import type { Syntax } from '../../sql/chunked/syntax.js'
import { chunkedWriter } from '../../sql/chunked/write.js'
import { staleRow } from '../../sql/counts.js'
import type { Job, Share, Writer } from '../../sql/dialect.js'
import { runJob } from '../../sql/jobs.js'
import type { Scope } from '../../sql/scope.js'
import { checkPlan, readFacts } from './catalog.js'
import { deleteRows, locate, update } from './change.js'
import { insertAndTellKey, insertForKeys } from './keys.js'
import { upsertWays } from './upsert.js'
import { assigned } from './values.js'

const syntax: Syntax = {
  hasRaces: false,
  keepsBySelfAssignment: true,
  triggersMayWriteSources: true,
  countsMatches: true,
  noTable: '',
  forUpdate: '',
  deleteFrom: (table) => [`delete from ${table} as t`, 't'],
  inUnion: (_, value) => value,
  async prepare(steps, tables, scope, run) {
    await checkPlan(steps, tables.length > 0, scope, run)
    return readFacts(tables, scope, run)
  },
  keysNeedFacts: false,
  assigned,
  takesDefault: () => false,
  // RESTRICT is checked after each row, and a DELETE takes its rows in an order of its own.
  goesRowByRow: (step, entity) =>
    'ordered' in step && entity.selfLinks.some(({ onDelete }) => onDelete === 'restrict'),
  locate,
  update: (entity, rows, _, scope) => update(entity, rows, scope),
  delete: (entity, rows, _, scope) => deleteRows(entity, rows, scope),
  upsert: (upsert, facts, scope) => upsertWays(upsert, facts, syntax, scope),
  insertAndTellKey: (entity, row, scope) => insertAndTellKey(entity, row, syntax, scope),
  insertForKeys: (entity, parts, _, scope) => insertForKeys(entity, parts, syntax, scope),
}

export function writer(share: Share, scope: Scope): Writer {
  const chunked = chunkedWriter(share, syntax, scope)
  return {
    ...chunked,
    job: (step) => (step.kind === 'update' ? updateJob(step, chunked, scope) : chunked.job(step)),
  }
}

function updateJob(step: StepOf<'update'>, chunked: Writer, scope: Scope): Job {
  const decimals = scope
    .columns(scope.entity(step.entity), step.returning)
    .filter(
      (column) =>
        column.type.kind === 'numeric' &&
        step.rows.some((row) => modeOf(valueIn(row, column)) === 'increment'),
    )
  return decimals.length === 0 ? chunked.job(step) : addDecimalsJob(step, decimals, chunked, scope)
}

/** SQLite adds decimals as doubles, so they are added here. It has one writer at a time, so no change is lost. */
function addDecimalsJob(
  step: StepOf<'update'>,
  columns: readonly Column[],
  chunked: Writer,
  scope: Scope,
): Job {
  const lookup = lookUp(scope.entity(step.entity), step.rows, columns, '', syntax, scope)
  return {
    statements: lookup.statements,
    finish(results, run) {
      const rows = lookup.read(results).map((held, place) => {
        if (held === undefined) throw staleRow(step, place)
        const row = step.rows[place]!
        const values = { ...row.values }
        columns.forEach((column, at) => {
          const change = valueIn(row, column)
          if (modeOf(change) === 'increment')
            values[column.name] = sum(column, held[at]!, operandOf(change), step.entity)
        })
        return { ...row, values }
      })
      return runJob(chunked.job({ ...step, rows }), run)
    },
  }
}

function sum(column: Column, held: Stored, amount: Stored, entity: string): Stored {
  try {
    return held === null ? null : builtInCodec(column.definition).parse(column.add(held, amount))
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error
    const message = `${entity}.${column.name} cannot hold the result of increment(): ${error.reason}.`
    throw new VarveError('invalid-value', message, { entity, attribute: column.name })
  }
}
