// Entities and join tables, described alike.
import {
  type Column,
  type Entity,
  type Join,
  type KeyValues,
  type Model,
  namesOf,
  type Side,
  type Stored,
} from '#core'

/** Values by attribute, or in a join table by column. One that is absent is not known. */
export type Cells = Readonly<Record<string, Stored>>

export interface Table {
  /** The entity's name, or the join table's. */
  readonly name: string
  readonly entity: Entity | undefined
  /** In a join table, each is the key column that it refers to. */
  readonly columns: ReadonlyMap<string, Column>
  readonly key: readonly string[]
  readonly uniques: readonly (readonly string[])[]
  readonly references: Reference[]
  readonly referrers: Reference[]
  readonly redacted: ReadonlySet<string>
  /** The nullable columns that are newer than the recording. They hold NULL in all of its rows. */
  readonly added: readonly string[]
}

/** A foreign key. */
export interface Reference {
  readonly child: Table
  readonly parent: Table
  readonly columns: readonly string[]
  /** The parent's attributes that they hold: the very list that is its `key`, or those of a unique constraint. */
  readonly references: readonly string[]
  readonly onDelete: string | undefined
  /** Whether a flush leaves the children of a deleted row as they are: by `passiveDeletes`, or for want of a relation. */
  readonly leftToDatabase: 'on purpose' | 'unseen' | 'never'
  readonly cascadesOnUpdate: boolean
}

/** What a recording says of its schema. */
interface Recorded {
  readonly redacted?: readonly string[] | undefined
  readonly schema: readonly {
    readonly entity: string
    readonly columns: readonly { readonly attribute: string }[]
  }[]
}

export function joinName({ schema, table }: Join): string {
  return schema === undefined ? table : `${schema}.${table}`
}

export class Tables {
  readonly #tables = new Map<Entity | Join, Table>()
  readonly #bySide = new Map<Side, Reference>()

  constructor(
    readonly model: Model,
    { redacted = [], schema }: Recorded,
  ) {
    for (const entity of model.entities) {
      const names = namesOf(entity.columns)
      const recorded = schema.find((each) => each.entity === entity.name)?.columns
      this.#tables.set(entity, {
        name: entity.name,
        entity,
        columns: new Map(entity.columns.map((column) => [column.name, column])),
        key: namesOf(entity.key),
        uniques: entity.uniques
          .filter(({ assumed, where }) => !assumed && where.length === 0)
          .map(({ columns }) => namesOf(columns)),
        references: [],
        referrers: [],
        redacted: new Set(names.filter((name) => redacted.includes(`${entity.name}.${name}`))),
        added: namesOf(entity.selected).filter((name) =>
          recorded?.every(({ attribute }) => attribute !== name),
        ),
      })
    }
    for (const join of model.joins) {
      const columns = new Map(
        join.ends.flatMap(({ columns, side }) =>
          columns.map((name, at) => [name, side.owner.key[at]!] as const),
        ),
      )
      this.#tables.set(join, {
        name: joinName(join),
        entity: undefined,
        columns,
        key: [...columns.keys()],
        uniques: [],
        references: [],
        referrers: [],
        redacted: new Set(),
        added: [],
      })
    }
    for (const side of model.entities.flatMap(({ allSides }) => allSides)) this.#addReference(side)
  }

  #addReference(side: Side): void {
    const { foreignKey, end, owner, member, relation } = side
    const reference: Reference = {
      child: this.of(end?.join ?? member),
      parent: this.of(owner),
      columns: end?.columns ?? namesOf(foreignKey!.columns),
      references: side.references === owner.key ? this.of(owner).key : namesOf(side.references),
      onDelete: (end ?? foreignKey!).onDelete,
      leftToDatabase: relation === undefined ? 'unseen' : relation.passiveDeletes ? 'on purpose' : 'never',
      cascadesOnUpdate: foreignKey === undefined || foreignKey.cascadesOnUpdate,
    }
    this.#bySide.set(side, reference)
    // No constraint leads to a view or from it.
    if (owner.isView || reference.child.entity?.isView) return
    reference.child.references.push(reference)
    reference.parent.referrers.push(reference)
  }

  get all(): Table[] {
    return [...this.#tables.values()]
  }

  of(source: Entity | Join): Table {
    return this.#tables.get(source)!
  }

  named(entity: string): Table {
    return this.of(this.model.entityNamed(entity))
  }

  /** How the members of a collection point at its owner, and in a many-to-many how a join row points at the member. */
  collection(entity: string, id: string): { toOwner: Reference; toMember: Reference | undefined } {
    const side = this.model.entityNamed(entity).sideNamed(id)
    const far = side.end?.join.ends[1 - side.end.position]
    return { toOwner: this.#bySide.get(side)!, toMember: far && this.#bySide.get(far.side) }
  }
}

/** Stands for a key that the database has not given. No stored text holds this character. */
export function placeholder(ref: string, attribute: string): string {
  return `\0${attribute} of ${ref}`
}

export function isPlaceholder(value: unknown): value is string {
  return typeof value === 'string' && value[0] === '\0'
}

/** The one spelling that equal values share. */
export function canonical(column: Column | undefined, value: Stored): Stored {
  return value === null || isPlaceholder(value) ? value : (column?.codec.canonical?.(value) ?? value)
}

/** The same text for equal values of some columns. */
export function identityOf(table: Table, values: KeyValues, names = table.key): string {
  return JSON.stringify(values.map((value, at) => canonical(table.columns.get(names[at]!), value)))
}

/** Names a row among those of all tables. */
export function rowName(table: Table, key: KeyValues): string {
  return `${table.name} ${identityOf(table, key)}`
}

export function cellsFrom(names: readonly string[], values: readonly Stored[]): Cells {
  return Object.fromEntries(names.map((name, at) => [name, values[at]!]))
}

export function valuesIn(cells: Cells, names: readonly string[]): KeyValues {
  return names.map((name) => cells[name]!)
}
