import type { ErrorCode } from '../../../../core/src/errors.js'
import type { Diagnosis } from '../../sql/dialect.js'
import type { Scope } from '../../sql/scope.js'
import { NO_SUCH_INSTANT } from './values.js'

/** By number, since mysql2 gives MariaDB's errors the names that MySQL has for those numbers. */
const NUMBERS: readonly (readonly [ErrorCode, readonly number[]])[] = [
  ['unique-violation', [1022, 1062, 1169, 1586]],
  ['foreign-key-violation', [1216, 1217, 1451, 1452]],
  ['not-null-violation', [1048, 1364]],
  ['check-violation', [3819, 4025]],
  ['serialization-failure', [1020]],
  ['deadlock', [1213]],
  ['lock-unavailable', [1205, 3572]],
  ['connection-lost', [1053, 1152, 1153, 1927, 4031]],
]

/** These messages quote names, and no values. */
const NAMES_ONLY = new Set([1048, 1054, 1146, 1153, 1264, 1364, 1406, 1451, 1452, 3819, 4025])
const LOST_CONNECTION = /connection is in closed state|Connection lost|Pool is closed/i
const QUOTED = '`((?:[^`]|``)*)`'

interface DriverError extends Error {
  readonly code?: unknown
  readonly errno?: unknown
  readonly sqlState?: unknown
  readonly fatal?: unknown
}

function quotedAfter(start: string, message: string): string | undefined {
  return new RegExp(start + QUOTED).exec(message)?.[1]?.replaceAll('``', '`')
}

function duplicate(message: string, scope: Scope | undefined): Diagnosis {
  // The value comes first and may hold anything. MySQL puts the table before the index's name, and MariaDB does not.
  const name = /^.* for key '(.*)'$/s.exec(message)?.[1]
  const owner = scope?.model.entities.find(({ table }) => name?.startsWith(`${table}.`))
  const constraint = owner === undefined ? name : name!.slice(owner.table.length + 1)
  return {
    code: 'unique-violation',
    summary: `Duplicate entry for key '${name}'`,
    table: owner?.table,
    constraint,
  }
}

export function diagnose(error: unknown, scope?: Scope): Diagnosis | undefined {
  if (!(error instanceof Error)) return undefined
  const { message, code: name, errno, sqlState, fatal } = error as DriverError
  if (typeof errno !== 'number' || typeof sqlState !== 'string') {
    const isLost =
      fatal === true ||
      (/^E[A-Z_]+$/.test(String(name)) && 'syscall' in error) ||
      LOST_CONNECTION.test(message)
    return isLost ? { code: 'connection-lost', summary: message || String(name) } : undefined
  }
  const code = NUMBERS.find(([, numbers]) => numbers.includes(errno))?.[0] ?? 'database-error'
  if (code === 'unique-violation') return duplicate(message, scope)
  if (message.includes(NO_SUCH_INSTANT)) {
    const summary =
      "A TIMESTAMP column cannot take this instant: it is out of range, or occurs twice in the session's time zone. Set time_zone to '+00:00', or use DATETIME"
    return { code, summary }
  }
  const summary = `${NAMES_ONLY.has(errno) ? message : message.replace(/'.*'/s, "'…'")} (error ${errno})`
  if (!NAMES_ONLY.has(errno)) return { code, summary }
  return {
    code,
    summary,
    table: quotedAfter('`\\.', message),
    column: /(?:olumn|Field) '(.*?)' (?:cannot|doesn't|at row)/s.exec(message)?.[1],
    constraint: quotedAfter('CONSTRAINT ', message) ?? /^Check constraint '(.*)' is/s.exec(message)?.[1],
  }
}
