import type { ErrorCode } from 'varve'
import type { Diagnosis } from '../../sql/dialect.js'
import { isDriverError } from '../../sql/driver-error.js'
import type { Scope } from '../../sql/scope.js'
import { NO_SUCH_INSTANT } from './values.js'

/** By number, since mysql2 gives MariaDB's errors the names that MySQL has for those numbers. */
const NUMBERS: readonly (readonly [ErrorCode, readonly number[]])[] = [
  ['unique-violation', [1022, 1062, 1169, 1586, 1761, 1762]],
  ['foreign-key-violation', [1216, 1217, 1451, 1452]],
  ['not-null-violation', [1048, 1364]],
  ['check-violation', [3819, 4025]],
  ['serialization-failure', [1020]],
  ['deadlock', [1213]],
  ['lock-unavailable', [1205, 3572]],
  // A node of Galera that has lost its cluster gives 1047, or 1180 for a COMMIT that the others may have taken.
  ['connection-lost', [1047, 1053, 1152, 1153, 1180, 1927, 4031]],
]

/** In every language, the first name that these quote is that of a column. */
const ABOUT_A_COLUMN = new Set([1048, 1264, 1265, 1364, 1406])
/** These messages hold names, and no values. How any other marks a value depends on the server's language. */
const NAMES_ONLY = new Set([
  ...ABOUT_A_COLUMN,
  ...[1020, 1044, 1045, 1046, 1049, 1050, 1053, 1054, 1142, 1143, 1146, 1153, 1205, 1213, 1216, 1217, 1290],
  ...[1305, 1317, 1451, 1452, 1792, 1927, 1969, 3572, 3819, 4025],
])
/** A change of a key that cascades. The message names the child's table, whichever has the duplicate. */
const DUPLICATE_IN_CASCADE = new Set([1761, 1762])
/** A SIGNAL, whose words are the application's own. */
const SIGNALLED = 1644
const NOT_IN_THIS_XA_STATE = 1399
/** From here on, MariaDB and MySQL mean different errors by a number. */
const FIRST_UNSHARED = 1900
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
  // In every language the value comes first, and may hold anything. MySQL puts the table before the index's name.
  const name = (/^Duplicate entry .* for key '(.*)'$/s.exec(message) ??
    /^.*'.*'.*'([^']*)'[^']*$/s.exec(message))?.[1]
  const owner = scope?.model.entities.find(({ table }) => name?.startsWith(`${table}.`))
  const constraint = owner === undefined ? name : name!.slice(owner.table.length + 1)
  return {
    code: 'unique-violation',
    summary: name === undefined ? 'Duplicate entry' : `Duplicate entry for key '${name}'`,
    table: owner?.table,
    constraint,
  }
}

export function diagnose(error: unknown, scope?: Scope): Diagnosis | undefined {
  if (!isDriverError(error)) return undefined
  const { message, code: name, errno, sqlState, fatal } = error as DriverError
  if (typeof errno !== 'number' || typeof sqlState !== 'string') {
    const isLost =
      fatal === true ||
      (/^E[A-Z_]+$/.test(String(name)) && 'syscall' in error) ||
      LOST_CONNECTION.test(message)
    return isLost ? { code: 'connection-lost', summary: message || String(name) } : undefined
  }
  const code = NUMBERS.find(([, numbers]) => numbers.includes(errno))?.[0] ?? 'database-error'
  if (DUPLICATE_IN_CASCADE.has(errno))
    return { code, summary: 'Duplicate entry for a key that other rows refer to' }
  if (code === 'unique-violation') return duplicate(message, scope)
  if (message.includes(NO_SUCH_INSTANT)) {
    const summary =
      "A TIMESTAMP column cannot take this instant: it is out of range, or occurs twice in the session's time zone. Set time_zone to '+00:00', or use DATETIME"
    return { code, summary }
  }
  if (errno === NOT_IN_THIS_XA_STATE) {
    const summary = `The database refused the statement in an XA transaction (error ${errno})`
    return { code, summary, remedy: 'With twoPhase, run DDL outside the session, and leave COMMIT to it.' }
  }
  if (errno === SIGNALLED || sqlState === '45000')
    return { code, summary: `${message.replace(/'.*'/s, "'…'")} (error ${errno})` }
  if (!NAMES_ONLY.has(errno)) {
    const known = errno < FIRST_UNSHARED && typeof name === 'string' ? ` with ${name}` : ''
    return { code, summary: `The database refused the statement${known} (error ${errno})` }
  }
  return {
    code,
    summary: `${message} (error ${errno})`,
    table: quotedAfter('`[.。]', message),
    column: ABOUT_A_COLUMN.has(errno) ? /'(.*)'/s.exec(message.replace("doesn't", ''))?.[1] : undefined,
    constraint:
      errno === 4025
        ? quotedAfter('', message)
        : (quotedAfter('CONSTRAINT ', message) ??
          (errno === 3819 ? /'(.*)'/s.exec(message)?.[1] : undefined)),
  }
}
