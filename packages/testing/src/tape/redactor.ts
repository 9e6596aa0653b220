// Takes the values of redacted columns out of a run as it is recorded.
import { VarveError } from 'varve'
import { type Column, isPlainObject, type Model, type Stored } from '#core'
import { StepWalk } from '../format/cells.js'
import { MASK, type Step } from '../format/steps.js'
import { fromTagged, toTagged } from '../format/tagged.js'
import { Scrubber } from './scrubber.js'
import type { RedactedColumn } from './stand-ins.js'

const fold = (name: string): string => name.toLowerCase().replaceAll('_', '')

export class Redactor {
  /** For each column, the stand-in of each value so far. */
  readonly #standIns = new Map<Column, Map<Stored, Stored>>()
  readonly #used = new Set<string>()
  readonly #scrubber: Scrubber
  readonly #byName = new Map<string, Column>()

  readonly columns = new Map<Column, RedactedColumn>()

  constructor(
    private readonly model: Model,
    columns: ReadonlyMap<Column, RedactedColumn>,
  ) {
    const names = new Set([
      ...model.entities.flatMap(({ name, table, columns, uniques }) => [
        name,
        table,
        ...columns.flatMap((column) => [column.name, column.sqlName]),
        ...uniques.map((unique) => unique.name),
      ]),
      ...model.joins.flatMap(({ table, ends }) => [table, ...ends.flatMap((end) => end.columns)]),
    ])
    this.#scrubber = new Scrubber(
      (word) => this.#byName.has(fold(word)),
      (text) => names.has(text),
    )
    this.add(columns)
  }

  /** Only before the first step. */
  add(columns: ReadonlyMap<Column, RedactedColumn>): void {
    for (const [column, redacted] of columns) {
      this.columns.set(column, redacted)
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
    this.#scrubber.keep(value)
    return made
  }

  /** Redacts where the column is known. `scrub` does the rest, once every secret has been seen. */
  step(step: Step): Step {
    if (this.columns.size === 0) return step
    const redacted = new StepWalk(this.model, this.cell).step(step)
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
      this.#scrubber.keep(tagged)
      return MASK
    }
    const standIn = this.cell(stored, column)
    if (value instanceof Date) return toTagged(new Date(standIn as string))
    if (typeof value === 'bigint') return toTagged(BigInt(standIn as string))
    if (typeof value === 'number') return Number(standIn)
    return typeof value === 'string' ? String(standIn) : toTagged(column.codec.read?.(standIn) ?? standIn)
  }

  /** Masks secrets in the caller's own SQL, in its results and in error messages. */
  scrub(step: Step): Step {
    return this.columns.size === 0 ? step : this.#scrubber.step(step)
  }
}
