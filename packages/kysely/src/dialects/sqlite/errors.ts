import type { ErrorCode } from 'varve'
import type { Diagnosis } from '../../sql/dialect.js'
import { isDriverError } from '../../sql/driver-error.js'
import type { Scope } from '../../sql/scope.js'

const BY_CODE: Record<string, ErrorCode> = {
  SQLITE_CONSTRAINT_UNIQUE: 'unique-violation',
  SQLITE_CONSTRAINT_PRIMARYKEY: 'unique-violation',
  SQLITE_CONSTRAINT_ROWID: 'unique-violation',
  SQLITE_CONSTRAINT_FOREIGNKEY: 'foreign-key-violation',
  SQLITE_CONSTRAINT_NOTNULL: 'not-null-violation',
  SQLITE_CONSTRAINT_CHECK: 'check-violation',
  SQLITE_BUSY_SNAPSHOT: 'serialization-failure',
}

function codeOf(code: string, message: string): ErrorCode {
  // RESTRICT reports itself as a trigger.
  if (message.startsWith('FOREIGN KEY constraint failed')) return 'foreign-key-violation'
  return BY_CODE[code] ?? (/^SQLITE_(?:BUSY|LOCKED)/.test(code) ? 'lock-unavailable' : 'database-error')
}

/** Another connection has the lock on the database. */
export function isBusy(error: unknown): boolean {
  return String((error as { code?: unknown }).code).startsWith('SQLITE_BUSY')
}

/** SQLite names a constraint by its columns, as `book.title, book.year`. */
function subjectOf(detail: string, scope: Scope | undefined): Partial<Diagnosis> {
  for (const { table, columns, uniques } of scope?.model.entities ?? []) {
    const spell = (some: typeof columns): string =>
      some.map(({ sqlName }) => `${table}.${sqlName}`).join(', ')
    const column = columns.find((each) => spell([each]) === detail)?.sqlName
    const constraint = uniques.find(
      (unique) => unique.lowered.length === 0 && spell(unique.columns) === detail,
    )?.name
    if (column !== undefined || constraint !== undefined) return { table, column, constraint }
  }
  return {}
}

export function diagnose(error: unknown, scope?: Scope): Diagnosis | undefined {
  if (!isDriverError(error)) return undefined
  const { message, code: given } = error as Error & { code?: unknown }
  if (message === 'The database connection is not open') return { code: 'connection-lost', summary: message }
  if (typeof given !== 'string' || !given.startsWith('SQLITE_')) return undefined
  const code = codeOf(given, message)
  const summary = `${message} (${given})`
  const detail = /constraint failed: (.*)$/s.exec(message)?.[1]
  if (detail === undefined) return { code, summary }
  if (code === 'check-violation') return { code, summary, constraint: detail }
  const { table, column, constraint = /^index '(.*)'$/s.exec(detail)?.[1] } = subjectOf(detail, scope)
  return { code, summary, table, column, constraint: code === 'unique-violation' ? constraint : undefined }
}
