// Runs a plan on the interpreter, one statement for each row.
import type { Plan, PlanStep } from 'varve'
import { type Interpreter, keyOf, type Row, type Values, Violation } from './interpreter.js'
import { otherEnd, STAMP, type Table } from './layout.js'

type Results = (number | null)[][]
type Step<Kind> = PlanStep & { kind: Kind }
type RowSet = Step<'unlinkSet'>['owners']
/** Puts the rows of a set in the order in which the database takes them. */
type Arrange = (rows: Row[]) => Row[]

class Run {
  readonly #inserted = new Map<string, Values>()

  constructor(
    private readonly database: Interpreter,
    /** The name of the row for each ref of a new object. */
    private readonly names: ReadonlyMap<string, string>,
    private readonly arrange: Arrange,
  ) {}

  #table(name: string): Table {
    return this.database.layout.tables.find((table) => table.name === name)!
  }

  #value = (value: unknown, old?: number | null): number | null => {
    if (typeof value !== 'object' || value === null) return value as number | null
    const { $varve, ref, attribute, by } = value as {
      $varve: string
      ref: string
      attribute: string
      by?: number
    }
    if ($varve === 'onWrite') return STAMP
    if ($varve === 'keep') return old!
    if (by !== undefined) return old === null ? null : old! + by
    if (!this.#inserted.has(ref)) throw new Error(`The key of ${ref} is used before its insert.`)
    return this.#inserted.get(ref)![attribute]!
  }

  #values(given: object, old?: Values): Values {
    return Object.fromEntries(
      Object.entries(given).map(([name, value]) => [name, this.#value(value, old?.[name])]),
    )
  }

  #key(key: readonly unknown[]): string {
    return key.map((value) => this.#value(value)).join()
  }

  #match(table: Table, { key, version }: Step<'delete'>['rows'][number]): Row | undefined {
    const [row] = this.database.where(table, table.key, this.#key(key))
    return version === undefined || row?.values.version === version ? row : undefined
  }

  #rowsIn(set: RowSet): Row[] {
    const table = this.#table(set.entity)
    const { database } = this
    if ('keys' in set) return set.keys.flatMap((key) => database.where(table, table.key, this.#key(key)))
    const owners = this.#rowsIn(set.of)
    const below = (via: readonly string[], { table: { key }, values }: Row) =>
      database.where(table, via, keyOf(values, key))
    const rows = new Set(owners.flatMap((owner) => below(set.via, owner)))
    if (set.tree === undefined) return [...rows]
    for (const row of rows) for (const child of below(set.tree, row)) rows.add(child)
    return [...rows].filter((row) => !owners.includes(row))
  }

  #end({ table, side }: { table: string; side: string }) {
    return this.database.layout.foreignKeys.find(({ columns }) => side === `${table}(${columns})`)!
  }

  /** Rows of one table that refer to each other in a ring are checked at the end of their one statement. */
  #eachRow<T>(step: PlanStep, rows: readonly T[], write: (row: T) => Row | undefined): (Row | undefined)[] {
    const { database } = this
    const isRing = 'ordered' in step && this.#hasRing(step as Step<'insert' | 'delete'>)
    return isRing
      ? database.statement(() => rows.map(write))
      : rows.map((row) => database.statement(() => write(row)))
  }

  #hasRing(step: Step<'insert' | 'delete'>): boolean {
    const table = this.#table(step.entity)
    const links = this.database.layout.foreignKeys.filter(
      ({ child, parent }) => child === table && parent === table,
    )
    let rest = step.rows.flatMap((row) =>
      'values' in row ? [this.#values(row.values)] : (this.#match(table, row)?.values ?? []),
    )
    const refers = (row: Values, other: Values) =>
      row !== other &&
      links.some(({ columns, references }) => keyOf(row, columns) === keyOf(other, references))
    for (let count = Infinity; rest.length < count;) {
      count = rest.length
      rest = rest.filter((row) => rest.some((other) => refers(row!, other!)))
    }
    return rest.length > 0
  }

  step(step: PlanStep): Results {
    const { database } = this
    const table = this.#table(step.entity)
    const read = (rows: (Row | undefined)[], columns: readonly string[]) =>
      columns.length === 0 ? [] : rows.map((row) => columns.map((name) => row!.values[name]!))
    const stale = (key: readonly unknown[]): never => {
      throw new Violation(`${step.kind} of ${table.name} (${this.#key(key)}) matches no row`)
    }
    switch (step.kind) {
      case 'insert': {
        const rows = this.#eachRow(step, step.rows, ({ ref, values }) => {
          const row = database.insert(this.names.get(ref)!, table, this.#values(values))
          this.#inserted.set(ref, row.values)
          return row
        })
        return read(rows, step.returning)
      }
      case 'upsert': {
        const unique = table.uniques.find(({ columns }) => String(columns) === String(step.by)) ?? {
          columns: table.key,
        }
        const found = new Map<object, Row>()
        const rows = this.#eachRow(step, step.rows, (planned) => {
          const values = this.#values(planned.values)
          const [held] = database.holding(table, unique, values)
          if (held !== undefined) found.set(planned, held)
          const row = held ?? database.insert(this.names.get(planned.ref)!, table, values)
          this.#inserted.set(planned.ref, row.values)
          return row
        })
        return step.rows.map((planned, at) => {
          if (!found.has(planned)) return read([rows[at]], step.returning)[0]!
          const held = database.rows.get(rows[at]!.name)!
          const given = this.#values(planned.values)
          const changes = planned.overwrite.flatMap((name) =>
            given[name] === held.values[name] ? [] : [[name, given[name]]],
          )
          const isWritten = changes.length > 0 || planned.touch !== undefined
          if (isWritten && table.isStamped) changes.push(['stamp', STAMP])
          if (isWritten && table.version === 'counter') changes.push(['version', held.values.version! + 1])
          const row = !isWritten
            ? held
            : database.statement(() => database.update(held, Object.fromEntries(changes)))
          return read([row, held], step.returning).flat()
        })
      }
      case 'update': {
        const rows = this.#eachRow(step, step.rows, (planned) => {
          const row = this.#match(table, planned) ?? stale(planned.key)
          // A new object may take over the row of a deleted one.
          const name = this.names.get(planned.ref) ?? row.name
          if (name !== row.name) database.rows.delete(row.name)
          return database.update({ ...row, name }, this.#values(planned.values, row.values))
        })
        return read(rows, step.returning)
      }
      case 'delete': {
        // One statement finds its rows before the cascade of any reaches another.
        const rows = step.rows.map(
          (row) => this.#match(table, row) ?? (step.certain === false ? undefined : stale(row.key)),
        )
        this.#eachRow(
          step,
          rows,
          (row) => void (row && database.rows.has(row.name) && database.delete(database.rows.get(row.name)!)),
        )
        return []
      }
      case 'link':
      case 'unlink': {
        const own = this.#end(step)
        const columns = [...own.columns, ...otherEnd(database.layout, own).columns]
        this.#eachRow(step, step.rows, ({ key, otherKey }) => {
          const both = [...key, ...otherKey].map((value) => this.#value(value))
          const [held] = database.where(own.child, columns, both.join())
          if (step.certain && (held === undefined) !== (step.kind === 'link')) stale(both)
          if (step.kind === 'unlink') return void (held && database.delete(held))
          const values = Object.fromEntries(columns.map((name, at) => [name, both[at]!]))
          return held ?? database.insert(`${own.child.name}:${both}`, own.child, values)
        })
        return []
      }
      case 'unlinkSet': {
        const { child, columns } = this.#end(step)
        const rows = this.#rowsIn(step.owners).flatMap(({ values }) =>
          database.where(child, columns, keyOf(values, table.key)),
        )
        database.statement(() => rows.forEach((row) => database.delete(row)))
        return []
      }
      default: {
        const rows = this.arrange(this.#rowsIn(step.set))
        database.statement(() => {
          for (const row of rows) {
            const counter = table.version === 'counter' && { version: row.values.version! + 1 }
            if (step.kind === 'deleteSet') database.delete(row)
            else
              database.update(row, {
                ...Object.fromEntries(
                  ('attributes' in step ? step.attributes : []).map((name) => [name, null]),
                ),
                ...counter,
              })
          }
        })
        return step.reportKeys ? read(rows, table.key) : []
      }
    }
  }
}

/** Returns what the effect layer would report. Throws a Violation where the database would refuse. */
export function runPlan(
  database: Interpreter,
  { steps }: Plan,
  names: ReadonlyMap<string, string>,
  arrange: Arrange = (rows) => rows,
): Results[] {
  const run = new Run(database, names, arrange)
  const results = steps.map((step) => run.step(step))
  database.commit()
  return results
}
