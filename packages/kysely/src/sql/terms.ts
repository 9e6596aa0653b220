// What a read asks of the database, in the words of the schema. Conditions, orders and values are all terms.
import type { OperationNode } from 'kysely'
import type { Column, Entity, KeyValues, Relation, Stored } from '#core'
import type { Lock, RawRow } from './dialect.js'
import type { RowFilter, Where } from './row-filter.js'

type Subtype = NonNullable<Relation['targetSubtype']>

/** A row that a query or a subquery ranges over. Two of one entity are told apart by identity, as by an alias. */
export interface Row {
  readonly entity: Entity
  /** How many relations lead to it. */
  readonly depth: number
  /** A condition of its own, which the query's `filter` takes in. */
  readonly where?: Where | undefined
  readonly subtype?: Subtype
  /** It may be soft-deleted. */
  readonly withDeleted?: boolean | undefined
  /** So may those that its relations lead to. */
  readonly leadsToDeleted?: boolean | undefined
}

/** The rows that a relation of `owner` leads to. */
export interface Related {
  readonly owner: Row
  readonly relation: Relation
  readonly member: Row
}

export interface AttributeTerm {
  readonly kind: 'attribute'
  readonly row: Row
  readonly column: Column
}

/** An attribute against values in stored form: any number for `in`, two for `between`, and otherwise one. */
export interface Comparison extends Omit<AttributeTerm, 'kind'> {
  readonly kind: 'comparison'
  readonly operator: string
  readonly values: readonly Stored[]
}

/**
 * Makes a side of a comparison compare as a number, where the database would not. If both sides are numbers, `columns`
 * has those of them that are just a column.
 */
export type AsNumber = (side: OperationNode, columns: readonly Column[]) => OperationNode

/** A Kysely expression of the caller's. The bare column names in it are those of `row`. */
export interface ExpressionTerm {
  readonly kind: 'expression'
  readonly row: Row
  readonly isCondition: boolean
  /** Raw SQL, which may end in a direction. */
  readonly isRaw: boolean
  /** It counts or sums over the rows of the query that it stands in. */
  readonly isAggregate: boolean
  /**
   * Its node, with each term in it replaced, and with the row's columns under `alias` if one is given. `isHidden` says
   * that a subquery of the caller's has taken the name of a table there.
   */
  expand(
    write: (term: Term, isHidden: (table: string) => boolean) => OperationNode,
    alias?: string,
    asNumber?: AsNumber,
  ): OperationNode
}

export type Term =
  | AttributeTerm
  | Comparison
  | ExpressionTerm
  | (Related & { readonly kind: 'some' | 'none' | 'count'; readonly where: readonly Term[] })
  /** A term of the one row that a relation leads to. */
  | (Related & { readonly kind: 'through'; readonly term: Term })

/** What a term gives. `unknown` is whatever the driver makes of it. */
export function typeOf(term: Term): Column | 'count' | 'condition' | 'unknown' {
  if (term.kind === 'through') return typeOf(term.term)
  if (term.kind === 'attribute') return term.column
  if (term.kind === 'count') return 'count'
  return term.kind !== 'expression' || term.isCondition ? 'condition' : 'unknown'
}

export interface Value {
  readonly term: Term
  /** As `typeOf`, by name. The value of a column is in stored form. */
  readonly type: readonly [entity: string, attribute: string] | 'count' | 'condition' | 'unknown'
}

export function valueOf(term: Term): Value {
  if (term.kind === 'through') return { ...valueOf(term.term), term }
  const type = typeOf(term)
  return {
    term,
    type: typeof type === 'string' ? type : [(term as AttributeTerm).row.entity.name, type.name],
  }
}

export interface Ordering {
  readonly term: Term
  /** Undefined where the caller's SQL may give its own. */
  readonly direction: 'asc' | 'desc' | undefined
}

export interface Query {
  readonly entity: Entity
  readonly row: Row
  /** Limits every row that the query ranges over. The store gives that of its session as it sends the query. */
  readonly filter?: RowFilter | undefined
  readonly equal: readonly (readonly [Column, Stored])[]
  /** All must hold. */
  readonly where: readonly Term[]
  readonly orderBy: readonly Ordering[]
  /** Only rows with one of these primary keys. */
  readonly keys?: readonly KeyValues[] | undefined
  /** Only rows whose key is greater. */
  readonly after?: KeyValues | undefined
  /** Only rows that sort after this one. It has its key, and each of its own columns that the order names. */
  readonly afterRow?: ReadonlyMap<Column, Stored> | undefined
  /** Only the members of these owners, each as often as it is one. Limit and offset then count for each owner. */
  readonly membersOf?: (Related & { readonly keys: readonly KeyValues[] }) | undefined
  readonly limit?: number | undefined
  readonly offset?: number | undefined
  readonly lock?: Lock | undefined
  /** The hidden columns that each row is to have too. */
  readonly hidden?: readonly Column[] | undefined
  /** Read beside each row. */
  readonly values?: readonly Value[] | undefined
  /** Counts the rows that match `equal` and `where`. With a limit of 0 it does nothing else. */
  readonly withTotal?: boolean | undefined
}

/** One batch of a stream. */
export interface BatchQuery extends Query {
  /** Shared by all its batches: the row whose key is `after`, as the database gave it. */
  readonly cursor: { lastRow?: RawRow | undefined }
}

export function cursorOf(query: Query): BatchQuery['cursor'] | undefined {
  return (query as Partial<BatchQuery>).cursor
}

/** The columns of the rows that a query gives. */
export function selectedBy({ entity, hidden }: Query): readonly Column[] {
  return hidden === undefined ? entity.selected : entity.selected.concat(hidden)
}

export function rowOf(entity: Entity, withDeleted = false, leadsToDeleted = withDeleted): Row {
  return { entity, depth: 0, withDeleted, leadsToDeleted }
}

/** The row, limited to a subtype if one is given. */
export function ofSubtype(row: Row, subtype: Subtype | undefined): Row {
  return subtype === undefined ? row : { ...row, subtype, where: subtype.where }
}

export function allRows(row: Row): Query {
  return { entity: row.entity, row, equal: [], where: [], orderBy: [] }
}

export function attributesOf(row: Row, columns: readonly Column[]): AttributeTerm[] {
  return columns.map((column) => ({ kind: 'attribute', row, column }))
}

/** The column, if a term is just one of this row. */
export function columnIn(row: Row, term: Term): Column | undefined {
  return term.kind === 'attribute' && term.row === row ? term.column : undefined
}
