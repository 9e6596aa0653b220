import { type ErrorCode, type Schema, VarveError } from 'varve'
import { type Entity, modelOf, namesOf } from '#core'
import { isBusy } from '../dialects/sqlite/errors.js'
import type { Scope } from '../sql/scope.js'

const REMEDIES: Partial<Record<ErrorCode, string>> = {
  'unique-violation': 'Another row has this value. Change it, or merge by that constraint.',
  'foreign-key-violation':
    'A row refers to one that is missing, or to one that is being deleted and has no relation that says what becomes of it.',
  'not-null-violation': 'Give the column a value, or cascade the delete that clears it.',
  'check-violation': 'Correct the value.',
  'serialization-failure': 'Run the transaction again; db.transaction does so with the retries option.',
  deadlock: 'Run the transaction again; db.transaction does so with the retries option.',
  'lock-unavailable': 'Another transaction holds the row. Roll back and try later.',
  'connection-lost': 'Nothing of this transaction was committed. Roll back and run it again.',
  'transaction-failed':
    'An earlier statement failed, and nothing of this transaction can be committed. Roll back.',
  'database-error': "The driver's error is in `cause`.",
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is VarveError {
  return error instanceof VarveError && codes.includes(error.code)
}

/** Two transactions have appended to one ordered list, or given it a new order. The loser can succeed if it runs again. */
export function isClashOfPositions(error: unknown, schema: Schema): boolean {
  if (!hasCode(error, 'unique-violation') && !hasCode(error, 'stale-data')) return false
  const { uniques = [], columns = [] } = modelOf(schema).entityByName.get(error.entity!) ?? {}
  const clashing =
    error.code === 'stale-data'
      ? columns.filter(({ name }) => name === error.attribute)
      : uniques.find(({ name }) => name === error.constraint)?.columns
  return clashing?.some(({ orders }) => orders) === true
}

/** For an error of PostgreSQL's driver. */
export function sqlStateOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code)
}

export function transactionEnded(cause?: unknown): VarveError {
  return new VarveError(
    'transaction-ended',
    'The transaction was committed or rolled back while this session still had work in it. Await each call, and commit the session before a transaction of yours ends.',
    { cause },
  )
}

export function endedByDatabase(cause: unknown): VarveError {
  const message = 'The database ended the transaction during a query of yours. Roll back.'
  return new VarveError('transaction-failed', message, { cause })
}

export function committedByCaller(): VarveError {
  const message =
    'A query of yours ended the transaction, and may have committed the work before it. Look in the database, and leave COMMIT to the session.'
  return new VarveError('outcome-unknown', message)
}

export function rolledBackByCaller(): VarveError {
  const message =
    'A query of yours rolled back the transaction, with all that was flushed in it. Roll back the session, or use a savepoint to undo a part.'
  return new VarveError('transaction-failed', message)
}

/** The error came from the database or the connection, so the transaction may be unable to go on. */
export function isDatabaseError(error: unknown): error is VarveError {
  return error instanceof VarveError && Object.hasOwn(REMEDIES, error.code) && error.cause !== undefined
}

/** For a translated error: the statement was refused, and did not just go unanswered. */
export function isAnswer(error: unknown): error is VarveError {
  return error instanceof VarveError && error.code !== 'connection-lost'
}

/** SQLite and MariaDB may name a unique constraint without its table. */
function ownerOfIndex({ model }: Scope, constraint: string | undefined): Entity | undefined {
  const owners = model.entities.filter(({ uniques }) => uniques.some(({ name }) => name === constraint))
  return owners.length === 1 ? owners[0] : undefined
}

const DELETED_ROW = ' That row may be soft-deleted: read it with withDeleted, and restore or purge it.'

/** Whether the constraint also holds among rows that reads leave out. */
function mayBeDeleted(entity: Entity | undefined, constraint: string | undefined): boolean {
  const unique = entity?.uniques.find(({ name }) => name === constraint)
  return entity?.softDelete !== undefined && !unique?.where.some(({ column }) => column === entity.softDelete)
}

/**
 * A driver's error as a VarveError, and any other as it is. `entityName` is what the statement was about, and
 * `hasRead` whether its transaction had read before.
 */
export function translate(error: unknown, scope: Scope, entityName?: string, hasRead = false): unknown {
  const diagnosis = error instanceof VarveError ? undefined : scope.dialect.diagnose(error, scope)
  if (diagnosis === undefined) return error
  const { summary, table, column, constraint } = diagnosis
  // After a read SQLite does not wait for another writer, whose commit will put that read out of date.
  const isOvertaken = hasRead && scope.dialect.name === 'sqlite' && isBusy(error)
  const code = isOvertaken ? 'serialization-failure' : diagnosis.code
  const candidates = scope.model.entities.filter((each) => each.table === table)
  const entity =
    candidates.find(({ name }) => name === entityName) ??
    candidates[0] ??
    (entityName === undefined ? ownerOfIndex(scope, constraint) : scope.entity(entityName))
  const columns =
    entity?.uniques.find(({ name }) => name === constraint)?.columns ??
    entity?.columns.filter(({ sqlName }) => sqlName === column)
  const attribute = columns?.length === 1 ? namesOf(columns)[0] : undefined
  const subject =
    entity === undefined ? '' : `${entity.name}${attribute === undefined ? '' : `.${attribute}`}: `
  const hint = code === 'unique-violation' && mayBeDeleted(entity, constraint) ? DELETED_ROW : ''
  return new VarveError(code, `${subject}${summary}. ${diagnosis.remedy ?? REMEDIES[code]}${hint}`, {
    entity: entity?.name,
    attribute,
    constraint,
    cause: error,
  })
}
