import { VarveError } from 'varve'
import type { Column, Model } from '#core'
import { checkSteps } from '../format/check.js'
import type { Match, Recording } from '../format/steps.js'

/** The entities whose rows the file serves. */
function servedEntities({ steps }: Recording): Set<string> {
  return new Set(steps.flatMap(({ batches = [] }) => batches.map(({ entity }) => entity)))
}

/** A row that is older than such a column has NULL in it. */
function startsAsNull({ nullable, databaseDefault, readOnly }: Column): boolean {
  return nullable && !databaseDefault && !readOnly
}

function mismatchOf(recording: Recording, model: Model, match: Match): string | undefined {
  for (const name of servedEntities(recording)) {
    const recorded = recording.schema.find(({ entity }) => entity === name)!.columns
    for (const column of model.entityByName.get(name)?.columns ?? []) {
      const then = recorded.find(({ attribute }) => attribute === column.name)
      const kind = then?.type.kind
      if (kind === undefined && (startsAsNull(column) || column.isHidden)) continue
      if (then?.hidden && !column.isHidden) return `${name}.${column.name} was hidden.`
      if (kind === undefined) return `its rows of ${name} have no ${column.name}.`
      if (kind !== column.type.kind)
        return `${name}.${column.name} was ${kind}, and is ${column.type.kind} now.`
    }
  }
  return checkSteps(model, recording.steps, ({ action }) => match === 'steps' || action === undefined)
}

/** Refuses a file whose rows or actions no longer fit. A change to a part of the schema that it never used is fine. */
export function checkSchema(file: string, recording: Recording, model: Model, match: Match): void {
  const problem = mismatchOf(recording, model, match)
  if (problem === undefined) return
  const message = `The schema has changed since ${file} was recorded: ${problem} Record it again with VARVE_UPDATE=1.`
  throw new VarveError('schema-mismatch', message)
}
