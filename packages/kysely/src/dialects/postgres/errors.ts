import type { ErrorCode } from '../../../../core/src/errors.js'
import type { Diagnosis } from '../../sql/dialect.js'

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
  '42P01': 'Run your migrations, or createTables.',
}

const LOST_CONNECTION =
  /Connection terminated|not queryable|connection has been discarded|Query read timeout/i

interface DriverError {
  readonly message: string
  readonly name: string
  readonly code?: unknown
  readonly severity?: unknown
  readonly table?: string
  readonly column?: string
  readonly constraint?: string
}

export function diagnose(error: unknown): Diagnosis | undefined {
  if (!(error instanceof Error)) return undefined
  const { message, name, code, severity, table, column, constraint } = error as DriverError
  if (typeof code === 'string' && severity !== undefined) {
    const isLost = code.startsWith('08') || code.startsWith('57P')
    // A data exception quotes the value at fault.
    const words = code.startsWith('22') ? message.replace(/".*"/s, '"…"') : message
    return {
      code: BY_SQLSTATE[code] ?? (isLost ? 'connection-lost' : 'database-error'),
      summary: `${words} (SQLSTATE ${code})`,
      remedy: REMEDIES[code],
      table,
      column,
      constraint,
    }
  }
  if (
    (/^E[A-Z_]+$/.test(String(code)) && ('syscall' in error || error instanceof AggregateError)) ||
    LOST_CONNECTION.test(message)
  ) {
    return { code: 'connection-lost', summary: message || String(code) }
  }
  return name === 'AbortedTransactionError' || error.constructor.name === 'AbortedTransactionError'
    ? { code: 'transaction-failed', summary: message }
    : undefined
}
