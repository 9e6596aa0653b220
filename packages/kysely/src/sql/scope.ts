import { VarveError } from 'varve'
import { type Column, type Entity, Mismatch, type Model, type Stored, type Table } from '#core'
import type { DialectOver, RawRow, Statement } from './dialect.js'

export type Dialect = DialectOver<Scope, Parameters>

/** Collects the parameters of one statement. Add them in the order in which they stand in its text. */
export class Parameters {
  readonly values: unknown[] = []

  constructor(private readonly dialect: Dialect) {}

  add(value: unknown): string {
    return this.dialect.placeholder(this.values.push(value))
  }
}

const MOST_SCOPES = 100

const itemNames: string[] = []

/** The name of a selected item. The same string each time, which is looked up the fastest. */
export function itemName(position: number): string {
  return (itemNames[position] ??= `c${position}`)
}

/** A schema on one kind of database, under one default database schema. It keeps what is prepared once for each. */
export class Scope {
  static readonly #known = new WeakMap<Model, Map<Dialect, Map<string | undefined, Scope>>>()
  readonly #texts = new Map<object, string>()
  readonly #decoders = new Map<Column, (raw: unknown) => Stored>()
  readonly #owners = new Map<Column, Entity>()

  private constructor(
    readonly model: Model,
    readonly dialect: Dialect,
    readonly defaultSchema: string | undefined,
  ) {
    for (const entity of model.entities) for (const column of entity.columns) this.#owners.set(column, entity)
  }

  static of(model: Model, dialect: Dialect, defaultSchema: string | undefined): Scope {
    if (!Scope.#known.has(model)) Scope.#known.set(model, new Map())
    const byDialect = Scope.#known.get(model)!
    if (!byDialect.has(dialect)) byDialect.set(dialect, new Map())
    const scopes = byDialect.get(dialect)!
    if (!scopes.has(defaultSchema)) {
      if (scopes.size >= MOST_SCOPES) scopes.delete(scopes.keys().next().value)
      scopes.set(defaultSchema, new Scope(model, dialect, defaultSchema))
    }
    return scopes.get(defaultSchema)!
  }

  #text(key: object, make: () => string): string {
    let text = this.#texts.get(key)
    if (text === undefined) this.#texts.set(key, (text = make()))
    return text
  }

  entity(name: string): Entity {
    return this.model.entityByName.get(name)!
  }

  ownerOf(column: Column): Entity {
    return this.#owners.get(column)!
  }

  columns(entity: Entity, attributes: readonly string[]): Column[] {
    return attributes.map((name) => entity.fields.get(name) as Column)
  }

  schemaOf(table: Table): string | undefined {
    return table.schema ?? this.defaultSchema
  }

  /** The quoted and qualified name. */
  table(table: Table): string {
    return this.#text(table, () =>
      [this.schemaOf(table) ?? [], table.table].flat().map(this.dialect.quote).join('.'),
    )
  }

  /** The quoted name, after an alias if one is given. */
  column(column: Column, alias?: string): string {
    const name = this.#text(column, () => this.dialect.quote(column.sqlName))
    return alias === undefined ? name : `${alias}.${name}`
  }

  references(columns: readonly Column[], alias?: string): string[] {
    return columns.map((column) => this.column(column, alias))
  }

  /** A select list whose items are named by their position, from `first` on. */
  selectList(columns: readonly Column[], references: readonly string[], first = 0): string {
    return columns
      .map((column, at) => `${this.dialect.select(column, references[at]!)} as ${itemName(first + at)}`)
      .join(', ')
  }

  /** The columns of an entity's row under the alias `t`. */
  wholeRow(entity: Entity, columns = entity.selected): string {
    const make = (): string => this.selectList(columns, this.references(columns, 't'))
    return columns === entity.selected ? this.#text(columns, make) : make()
  }

  #decoderOf(column: Column): (raw: unknown) => Stored {
    if (!this.#decoders.has(column)) this.#decoders.set(column, this.dialect.decoder(column))
    return this.#decoders.get(column)!
  }

  /** Reads the items of a `selectList`, from a position on or at the given ones. */
  rowDecoder(columns: readonly Column[], places: number | readonly number[] = 0): (row: RawRow) => Stored[] {
    const decoders = columns.map((column) => this.#decoderOf(column))
    const names = columns.map((_, at) => itemName(typeof places === 'number' ? places + at : places[at]!))
    return (row) => {
      const values = new Array<Stored>(decoders.length)
      let at = 0
      try {
        for (; at < decoders.length; at++) {
          const raw = row[names[at]!]
          values[at] = raw === null ? null : decoders[at]!(raw)
        }
      } catch (error) {
        throw this.#explain(error, columns[at]!)
      }
      return values
    }
  }

  #explain(error: unknown, column: Column): unknown {
    if (!(error instanceof Mismatch)) return error
    const details = { entity: this.ownerOf(column).name, attribute: column.name }
    const name = `${details.entity}.${column.name}`
    if (error.code === 'limit-exceeded')
      return new VarveError(error.code, `A value of ${name} cannot be read: ${error.reason}.`, details)
    const message = `The database holds a value that ${name} cannot: ${error.reason}. Declare the column with the type that it has there.`
    return new VarveError('schema-mismatch', message, details)
  }

  statement(write: (parameters: Parameters) => string): Statement {
    const parameters = new Parameters(this.dialect)
    const sql = write(parameters)
    return { sql: this.dialect.withSettings?.(sql) ?? sql, parameters: parameters.values }
  }
}

/** One reference as it is, several as a row value. */
export function tuple(items: readonly string[]): string {
  return items.length === 1 ? items[0]! : `(${items.join(', ')})`
}

export function allEqual(left: readonly string[], right: readonly string[]): string {
  return left.map((item, at) => `${item} = ${right[at]}`).join(' and ')
}

export function chunks<T>(items: readonly T[], size: number): (readonly T[])[] {
  if (items.length <= size) return [items]
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) =>
    items.slice(at * size, (at + 1) * size),
  )
}
