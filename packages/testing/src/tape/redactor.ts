// Takes the values of redacted columns out of a run as it is recorded.
import { VarveError } from '../../../core/src/errors.js'
import type { Column, Model } from '../../../core/src/schema/model.js'
import { isPlainObject, type Stored } from '../../../core/src/values/stored.js'
import { CellWalk } from '../format/cells.js'
import type { OwnSql, Step, StoredError } from '../format/steps.js'
import { fromTagged, toTagged } from '../format/tagged.js'
import type { RedactedColumn } from './stand-ins.js'

/** Hides a value whose column is not known. In a replay it matches anything. */
export const MASK = '[redacted]'
/** A shorter text is likely to be a part of others by chance. */
const SHORTEST_SECRET = 4

const fold = (name: string): string => name.toLowerCase().replaceAll('_', '')

/** Whether a recorded part is a mask, or a text with masks in it, that fits the actual one. */
export function fitsMask(recorded: unknown, actual: unknown): boolean {
  if (recorded === MASK) return actual !== undefined
  if (typeof recorded !== 'string' || typeof actual !== 'string' || !recorded.includes(MASK)) return false
  const parts = recorded.split(MASK)
  let at = 0
  for (const part of parts) {
    at = actual.indexOf(part, at)
    if (at < 0) return false
    at += part.length
  }
  return actual.startsWith(parts[0]!) && actual.endsWith(parts.at(-1)!)
}

export class Redactor {
  /** For each column, the stand-in of each value so far. */
  readonly #standIns = new Map<Column, Map<Stored, Stored>>()
  readonly #used = new Set<string>()
  /** The redacted texts, by their first characters. */
  readonly #secrets = new Map<string, string[]>()
  readonly #byName = new Map<string, Column>()

  constructor(
    private readonly model: Model,
    readonly columns: ReadonlyMap<Column, RedactedColumn>,
  ) {
    for (const column of columns.keys()) {
      this.#standIns.set(column, new Map())
      this.#byName.set(fold(column.name), column).set(fold(column.sqlName), column)
    }
  }

  /** Equal values get the same stand-in and others get another, so plans come out as they did. */
  readonly cell = (value: Stored, column: Column): Stored => {
    const known = this.#standIns.get(column)
    if (known === undefined) return value
    const identity = column.codec.canonical?.(value) ?? value
    if (known.has(identity)) return known.get(identity)!
    const { label, standIn } = this.columns.get(column)!
    const made = standIn(known.size + 1)
    const mark = JSON.stringify([label, made])
    if (this.#used.has(mark))
      throw new VarveError(
        'invalid-option',
        `The stand-ins for ${label} repeat. Make another one for each number.`,
      )
    this.#used.add(mark)
    known.set(identity, made)
    for (const text of [value].flat(2)) this.#keepSecret(text)
    return made
  }

  #keepSecret(text: unknown): void {
    if (typeof text !== 'string' || text.length < SHORTEST_SECRET) return
    const start = text.slice(0, SHORTEST_SECRET)
    if (this.#secrets.get(start)?.push(text) === undefined) this.#secrets.set(start, [text])
  }

  /** Redacts where the column is known. `scrub` does the rest, once every secret has been seen. */
  step(step: Step): Step {
    if (this.columns.size === 0) return step
    const redacted = new CellWalk(this.model, this.cell).step(step)
    if (step.call !== 'sql' || step.result === undefined) return redacted
    const result = step.result as { rows: unknown[] }
    return {
      ...redacted,
      result: { ...result, rows: this.#ownRows(result.rows, (item, column) => this.#ownCell(item, column)) },
    }
  }

  /** In the rows of a caller's query, a field that is named like a redacted column is taken to be that column. */
  #ownRows(value: unknown, each: (tagged: unknown, column: Column) => unknown): unknown {
    if (Array.isArray(value)) return value.map((item) => this.#ownRows(item, each))
    if (!isPlainObject(value)) return value
    const fields = Object.entries(value).map(([name, item]) => {
      const column = this.#byName.get(fold(name))
      return [name, column === undefined || item === null ? this.#ownRows(item, each) : each(item, column)]
    })
    return Object.fromEntries(fields)
  }

  /** The result of a caller's query with a mask for each redacted field. */
  hideOwnRows(result: unknown): unknown {
    return this.#ownRows(result, () => MASK)
  }

  /** The stand-in has the JavaScript type that the driver gave. */
  #ownCell(tagged: unknown, column: Column): unknown {
    const value = fromTagged(tagged)
    let stored: Stored
    try {
      stored = column.codec.parse(value)
    } catch {
      this.#keepSecret(value)
      return MASK
    }
    const standIn = this.cell(stored, column)
    if (value instanceof Date) return toTagged(new Date(standIn as string))
    if (typeof value === 'bigint') return toTagged(BigInt(standIn as string))
    if (typeof value === 'number') return Number(standIn)
    return typeof value === 'string' ? String(standIn) : toTagged(column.codec.read?.(standIn) ?? standIn)
  }

  #scrubText(text: string): string {
    let scrubbed = ''
    let kept = 0
    for (let at = 0; at + SHORTEST_SECRET <= text.length; at++) {
      const candidates = this.#secrets.get(text.slice(at, at + SHORTEST_SECRET)) ?? []
      const length = candidates.reduce(
        (most, each) => (each.length > most && text.startsWith(each, at) ? each.length : most),
        0,
      )
      if (length === 0) continue
      scrubbed += text.slice(kept, at) + MASK
      kept = at + length
      at = kept - 1
    }
    return scrubbed + text.slice(kept)
  }

  #scrubTagged(value: unknown): unknown {
    if (typeof value === 'string') return this.#scrubText(value)
    if (Array.isArray(value)) return value.map((item) => this.#scrubTagged(item))
    if (!isPlainObject(value) || ('$varve' in value && value['$varve'] !== 'object')) return value
    return Object.fromEntries(
      Object.entries(value).map(([name, item]) => [name, name === '$varve' ? item : this.#scrubTagged(item)]),
    )
  }

  /** No parser can tell which value meets which column, so SQL that names a redacted one loses them all. */
  #scrubSql({ sql, parameters }: OwnSql): OwnSql {
    const namesSecret = sql
      .match(/[\p{L}\p{N}_$]+|(?<=")[^"]+(?=")/gu)
      ?.some((word) => this.#byName.has(fold(word)))
    return namesSecret
      ? { sql: sql.replace(/'(?:[^']|'')*'/g, `'${MASK}'`), parameters: parameters.map(() => MASK) }
      : { sql: this.#scrubText(sql), parameters: this.#scrubTagged(parameters) as unknown[] }
  }

  /** A driver's `detail` lists whole rows. */
  #scrubError({ name, message, fields, cause }: StoredError): StoredError {
    return {
      name,
      message: this.#scrubText(message),
      fields: { ...fields, detail: undefined },
      cause: cause && this.#scrubError(cause),
    }
  }

  /** Masks secrets in the caller's own SQL, in its results and in error messages. */
  scrub(step: Step): Step {
    if (this.columns.size === 0) return step
    const { query, statement, result, error } = step
    return {
      ...step,
      ...(query?.expression && { query: { ...query, expression: this.#scrubSql(query.expression) } }),
      ...(statement && { statement: this.#scrubSql(statement) }),
      ...(result !== undefined && { result: this.#scrubTagged(result) }),
      ...(error && { error: this.#scrubError(error) }),
    }
  }
}
