// A relational database in memory. As in PostgreSQL, a row's unique values are checked when it is written, and
// foreign keys act and are checked at the end of the statement, in the order in which the rows were written.
import { FIRST_GENERATED, type ForeignKey, type Layout, type Table, type Unique } from './layout.js'

export type Values = Readonly<Record<string, number | null>>

export interface Row {
  /** Stays with the row whatever becomes of its key. */
  readonly name: string
  readonly table: Table
  readonly values: Values
  readonly isWritten?: true
}

/** Not an Error, since a search throws millions and needs no stack. */
export class Violation {
  constructor(
    readonly message: string,
    /** For a refused delete: the row that is in the way, the table that it refers to, and where a cascade began. */
    readonly obstacle?: {
      readonly row: Row
      readonly parent: Table
      readonly cascadeFrom: Table | undefined
    },
  ) {}
}

/** PostgreSQL has checked a reference between two cascades of one statement, which no declared constraint asks for. */
export class EarlyCheck extends Violation {}

export function keyOf(values: Values, columns: readonly string[]): string | undefined {
  let key = ''
  for (const name of columns) {
    if (values[name] === null) return undefined
    key += key === '' ? values[name] : `,${values[name]}`
  }
  return key
}

/** Undefined for a row that the constraint lets be. */
export function uniqueKeyOf(
  values: Values,
  { columns, where = {} }: Omit<Unique, 'deferrable'>,
): string | undefined {
  for (const [name, test] of Object.entries(where))
    if (test !== null && typeof test === 'object' ? values[name] === null : values[name] !== test)
      return undefined
  return keyOf(values, columns)
}

export class Interpreter {
  rows: Map<string, Row>
  #events: [before: Row | undefined, after: Row | undefined][] = []
  /** How many of the events are of the statement itself. */
  #ownEvents = 0
  #generated = new Map<Table, number>()

  constructor(
    readonly layout: Layout,
    rows: Iterable<Row>,
  ) {
    this.rows = new Map([...rows].map((row) => [row.name, row]))
  }

  copy(): Interpreter {
    const copy = new Interpreter(this.layout, this.rows.values())
    copy.#generated = new Map(this.#generated)
    return copy
  }

  where(table: Table, columns: readonly string[], key: string | undefined): Row[] {
    const found: Row[] = []
    for (const row of this.rows.values())
      if (row.table === table && key !== undefined && keyOf(row.values, columns) === key) found.push(row)
    return found
  }

  /** The rows that a constraint holds equal to these values. */
  holding(table: Table, unique: Omit<Unique, 'deferrable'>, values: Values): Row[] {
    return this.where(table, unique.columns, uniqueKeyOf(values, unique)).filter(
      (row) => uniqueKeyOf(row.values, unique) !== undefined,
    )
  }

  /** Runs the writes of one statement, and then its triggers. */
  statement<T>(write: () => T): T {
    const result = write()
    this.#ownEvents = this.#events.length
    for (const [before, after] of this.#events) {
      for (const link of this.layout.foreignKeys)
        if (link.parent === before?.table) this.#act(link, before, after)
      // A row that was written again is checked by that event.
      if (after === undefined || this.rows.get(after.name) !== after) continue
      for (const link of this.layout.foreignKeys) {
        const isSame =
          before !== undefined && keyOf(before.values, link.columns) === keyOf(after.values, link.columns)
        // PostgreSQL checks a reference that has not changed only in a row that the transaction wrote before.
        if (link.child === after.table && !link.deferred && (!isSame || before.isWritten))
          this.#checkParent(link, after, () => isSame || this.#isCascadingTo(link, after))
      }
    }
    this.#events = []
    return result
  }

  insert(name: string, table: Table, given: Values): Row {
    const values = { ...(table.version && { version: 1 }), ...(table.isStamped && { stamp: 0 }), ...given }
    if (table.isGenerated && !('id' in given)) {
      this.#generated.set(table, (this.#generated.get(table) ?? FIRST_GENERATED - 1) + 1)
      Object.assign(values, { id: this.#generated.get(table) })
    }
    return this.#put(undefined, { name, table, values, isWritten: true })
  }

  update(row: Row, changes: Values): Row {
    const bump = row.table.version === 'database' && { version: row.values.version! + 1 }
    return this.#put(row, { ...row, values: { ...row.values, ...changes, ...bump }, isWritten: true })
  }

  delete(row: Row): void {
    this.rows.delete(row.name)
    this.#events.push([row, undefined])
  }

  /** Checks the deferred constraints, and all others once more. */
  commit(): void {
    for (const row of this.rows.values()) {
      this.#checkRow(row, true)
      for (const link of this.layout.foreignKeys) if (link.child === row.table) this.#checkParent(link, row)
    }
  }

  #put(before: Row | undefined, given: Row): Row {
    const after = given.table.isStamped
      ? { ...given, values: { ...given.values, echo: given.values.u! } }
      : given
    this.rows.set(after.name, after)
    this.#checkRow(after, false)
    this.#events.push([before, after])
    return after
  }

  #checkRow({ name, table, values }: Row, isCommit: boolean): void {
    for (const [column, nullable] of Object.entries(table.columns))
      if (typeof values[column] !== 'number' && !(nullable && values[column] === null))
        throw new Violation(`${name}.${column} is ${values[column]}`)
    for (const unique of [{ columns: table.key, deferrable: false }, ...table.uniques])
      if ((isCommit || !unique.deferrable) && this.holding(table, unique, values).length > 1)
        throw new Violation(`${name} repeats (${unique.columns}) = (${keyOf(values, unique.columns)})`)
  }

  /** Whether a row of this statement has a new key that is still on its way to the row's parent. */
  #isCascadingTo({ parent, references, columns }: ForeignKey, row: Row): boolean {
    const rest = this.copy()
    rest.#events = [...this.#events]
    violationOf(() => {
      for (const [before, after] of rest.#events)
        for (const link of this.layout.foreignKeys)
          if (link.parent === before?.table && after !== undefined) rest.#act(link, before, after)
    })
    return rest.where(parent, references, keyOf(row.values, columns)).length > 0
  }

  #checkParent({ name, parent, references, columns }: ForeignKey, row: Row, isEarly = () => false): void {
    const key = keyOf(row.values, columns)
    if (key !== undefined && this.where(parent, references, key).length === 0)
      throw new (isEarly() ? EarlyCheck : Violation)(`${row.name}.${name} refers to no row`)
  }

  #act(link: ForeignKey, before: Row, after: Row | undefined): void {
    const { parent, child, references, columns } = link
    const key = keyOf(before.values, references)
    if (after !== undefined && keyOf(after.values, references) === key) return
    const action = after === undefined ? (link.onDelete ?? 'no action') : (link.onUpdate ?? 'cascade')
    if (action === 'no action' && (link.deferred || this.where(parent, references, key).length > 0)) return
    const isCascade = this.#events.slice(this.#ownEvents).some(([row]) => row === before)
    const cascadeFrom = isCascade && after === undefined ? this.#events[0]![0]?.table : undefined
    for (const row of this.where(child, columns, key)) {
      if (action === 'no action' || action === 'restrict')
        throw new Violation(`${row.name}.${link.name} still refers to ${before.name}`, {
          row,
          parent,
          cascadeFrom,
        })
      if (action === 'cascade' && after === undefined) this.delete(row)
      else
        this.update(
          row,
          Object.fromEntries(columns.map((name, at) => [name, after?.values[references[at]!] ?? null])),
        )
    }
  }
}

/** Undefined if the work breaks no constraint. */
export function violationOf(work: () => unknown): Violation | undefined {
  try {
    work()
    return undefined
  } catch (error) {
    if (error instanceof Violation) return error
    throw error
  }
}
