/** One value of a key, in stored form. */
type KeyPart = null | boolean | number | string | readonly KeyPart[]

/** The stable reason of a {@link VarveError}. Later releases may add codes, so keep a default branch. */
export type ErrorCode =
  | 'invalid-schema'
  | 'unknown-entity'
  | 'unknown-attribute'
  | 'invalid-value'
  | 'missing-value'
  | 'invalid-action'
  | 'invalid-option'
  | 'limit-exceeded'
  | 'unknown-ref'
  | 'duplicate-ref'
  | 'not-loaded'
  | 'not-persisted'
  | 'not-in-session'
  | 'was-deleted'
  | 'identity-conflict'
  | 'single-parent'
  | 'merge-conflict'
  | 'not-allowed'
  | 'no-scope'
  | 'out-of-scope'
  | 'not-found'
  | 'multiple-found'
  | 'unflushed-edits'
  | 'lost-edit'
  | 'transient-reference'
  | 'dependency-cycle'
  | 'stale-data'
  | 'unique-violation'
  | 'foreign-key-violation'
  | 'not-null-violation'
  | 'check-violation'
  | 'serialization-failure'
  | 'deadlock'
  | 'lock-unavailable'
  | 'connection-lost'
  | 'outcome-unknown'
  | 'partial-commit'
  | 'database-error'
  | 'transaction-failed'
  | 'transaction-ended'
  | 'outdated-session'
  | 'no-savepoint'
  | 'no-store'
  | 'endless-hook'
  | 'unsupported'
  | 'invalid-format'
  | 'schema-mismatch'
  | 'replay-divergence'

export interface ErrorDetails {
  readonly entity?: string | undefined
  readonly key?: readonly KeyPart[] | undefined
  readonly attribute?: string | undefined
  readonly constraint?: string | undefined
  readonly path?: string | undefined
  readonly cause?: unknown
}

/**
 * Every error that Varve raises. Branch on `code`; the message is for people and may be reworded.
 * Messages name keys but no other column values.
 */
export class VarveError extends Error {
  readonly code: ErrorCode
  /** The entity at fault. */
  declare readonly entity?: string
  /** The primary key of the row at fault, one item for each key column. */
  declare readonly key?: readonly KeyPart[]
  /** The column or relation at fault. */
  declare readonly attribute?: string
  /** The database constraint that was violated. */
  declare readonly constraint?: string
  /** Where the fault is in the data that was handed in, such as `books[2].price`. */
  declare readonly path?: string

  /** @internal */
  constructor(code: ErrorCode, message: string, { cause, ...details }: ErrorDetails = {}) {
    super(message.split('\n').map(printable).join('\n'))
    this.code = code
    Object.assign(
      this,
      Object.fromEntries(Object.entries(details).filter(([, value]) => value !== undefined)),
    )
    // A getter, because a driver's error quotes row values and console.log prints a plain `cause`.
    if (cause !== undefined) Object.defineProperty(this, 'cause', { get: () => cause, configurable: true })
  }

  static {
    this.prototype.name = 'VarveError'
  }
}

/** Ends a message about an unknown name with the nearest known one, or else with the choices. */
export function suggest(name: string, known: Iterable<string>): string {
  const choices = [...known]
  const fold = (text: string): string => text.toLowerCase().replaceAll('_', '')
  const near =
    name.length <= 100 &&
    (choices.find((choice) => fold(choice) === fold(name)) ??
      choices.find((choice) => differByOneEdit(fold(choice), fold(name))))
  if (near) return `Did you mean '${near}'?`
  if (choices.length === 0) return 'There are none.'
  return `Choose from: ${choices.slice(0, 20).join(', ')}${choices.length > 20 ? ', …' : '.'}`
}

function differByOneEdit(a: string, b: string): boolean {
  let at = 0
  while (at < a.length && a[at] === b[at]) at++
  const same = (skipA: number, skipB: number): boolean => a.slice(at + skipA) === b.slice(at + skipB)
  return same(1, 0) || same(0, 1) || same(1, 1) || (a[at] === b[at + 1] && a[at + 1] === b[at] && same(2, 2))
}

/** Spells out what could break a log line, steer a terminal or reorder text. The escapes are those of JSON. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** Quotes a name that came from outside, cut to a length that fits a log line. */
export function quoteName(name: unknown): string {
  if (typeof name !== 'string') return kindOf(name)
  return `'${printable(JSON.stringify(name.length > 80 ? `${name.slice(0, 80)}…` : name).slice(1, -1))}'`
}

/** Describes a value by its kind alone, which keeps users' data out of logs. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  if (Array.isArray(value)) return 'an array'
  if (typeof value !== 'object') return `a ${typeof value}`
  if (value instanceof Promise) return 'a promise (is an await missing?)'
  const name: unknown = Object.getPrototypeOf(value)?.constructor?.name
  if (name === 'SessionValue') return 'a session'
  return typeof name === 'string' && name !== 'Object' ? `an instance of ${printable(name)}` : 'an object'
}

/** Refuses an options object with a key that is not known, since a misspelt option would be ignored. */
export function checkOptions(place: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new VarveError(
      'invalid-option',
      `The options of ${place} must be an object, not ${kindOf(options)}.`,
    )
  }
  for (const name in options) {
    if (known.includes(name)) continue
    throw new VarveError(
      'invalid-option',
      `${place} has no option ${quoteName(name)}. ${suggest(name, known)}`,
    )
  }
}
