import type { ErrorCode } from 'varve'
import type { Diagnosis } from '../../sql/dialect.js'
import { isDriverError } from '../../sql/driver-error.js'

const BY_SQLSTATE: Record<string, ErrorCode> = {
  '23505': 'unique-violation',
  '23503': 'foreign-key-violation',
  '23001': 'foreign-key-violation',
  '23502': 'not-null-violation',
  '23514': 'check-violation',
  '23P01': 'check-violation',
  '40001': 'serialization-failure',
  '40P01': 'deadlock',
  '55P03': 'lock-unavailable',
  '25P02': 'transaction-failed',
  '25P03': 'connection-lost',
  '25P04': 'connection-lost',
}

const REMEDIES: Record<string, string> = {
  '42703':
    "An expression names columns as the database does. compareSchema lists the schema's differences from it.",
  '26000':
    'The connection has lost its prepared statements. If a pooler takes them away, pass preparedStatements: 0 to postgresDialect.',
  '42P01': 'Run your migrations, or createTables.',
}

/** The server quotes the value at fault, in whatever way its language does, so these get words of ours. */
const DATA_EXCEPTIONS: Record<string, string> = {
  '22001': 'A value is too long for its type',
  '22003': 'A number is out of range',
  '22007': 'A date or time has an invalid format',
  '22008': 'A date or time is out of range',
  '22012': 'Division by zero',
  '22021': 'A character is not in the encoding',
  '22P02': 'A value has invalid input syntax for its type',
  '22P05': 'A character cannot be stored',
}

/** The beginnings of English messages that name a type, as far as they cannot hold a value. */
const NAMES_A_TYPE =
  /^(?:invalid input (?:syntax for type|value for enum) [\w. ]+(?=: "|$)|value too long for type [\w ]+\(\d+\)$)/

const LOST_CONNECTION =
  /Connection terminated|not queryable|connection has been discarded|Query read timeout/i

interface DriverError {
  readonly message: string
  readonly name: string
  readonly code?: unknown
  readonly severity?: unknown
  readonly position?: unknown
  readonly table?: string
  readonly column?: string
  readonly constraint?: string
  // As postgres.js names them.
  readonly table_name?: string
  readonly column_name?: string
  readonly constraint_name?: string
}

function wordsOf({ message, position }: DriverError, code: string): string {
  // A type's parser may also fail with a syntax error, which has no position in the SQL, or with an internal one.
  const isAboutValue =
    /^(?:22|XX000)/.test(code) || ((code === '42601' || code === '42602') && position === undefined)
  if (!isAboutValue) return message
  return NAMES_A_TYPE.exec(message)?.[0] ?? DATA_EXCEPTIONS[code] ?? 'The database refused a value'
}

/** The codes of postgres.js. */
const LOST_CONNECTION_CODE = /^(?:CONNECTION_(?:CLOSED|ENDED|DESTROYED)|CONNECT_TIMEOUT)$/

export function diagnose(error: unknown): Diagnosis | undefined {
  if (!isDriverError(error)) return undefined
  const fields = error as DriverError
  const { message, name, code, severity } = fields
  if (typeof code === 'string' && severity !== undefined) {
    const isLost = code.startsWith('08') || code.startsWith('57P')
    return {
      code: BY_SQLSTATE[code] ?? (isLost ? 'connection-lost' : 'database-error'),
      summary: `${wordsOf(error, code)} (SQLSTATE ${code})`,
      remedy: REMEDIES[code],
      table: fields.table ?? fields.table_name,
      column: fields.column ?? fields.column_name,
      constraint: fields.constraint ?? fields.constraint_name,
    }
  }
  if (
    (/^E[A-Z_]+$/.test(String(code)) && ('syscall' in error || name === 'AggregateError')) ||
    LOST_CONNECTION_CODE.test(String(code)) ||
    LOST_CONNECTION.test(message)
  ) {
    return { code: 'connection-lost', summary: message || String(code) }
  }
  return name === 'AbortedTransactionError' || error.constructor.name === 'AbortedTransactionError'
    ? { code: 'transaction-failed', summary: message }
    : undefined
}
