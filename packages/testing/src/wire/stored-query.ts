// A query as a file holds it. Files are compared by this text, so it is the same on each database and must never change.
import {
  type Expression,
  expressionBuilder,
  ExpressionWrapper,
  type RawBuilder,
  sql,
  type SqlBool,
} from 'kysely'
import type { AnyTables, Query } from '#kysely'
import type { OwnSql, StoredQuery } from '../format/steps.js'
import { spellNode } from './own-queries.js'

type Term = Query['where'][number]
type Row = Query['row']
type Related = Omit<NonNullable<Query['membersOf']>, 'keys'>

/**
 * Spells terms as SQL that is never run. A relation is a subquery on its tables whose alias names it, such as
 * `"1 of book.tags"`, and which leaves out how they are joined.
 */
class Speller {
  readonly #names = new Map<Row, string>()
  #count = 0

  constructor(
    root: Row,
    private readonly filter: Query['filter'],
  ) {
    this.#names.set(root, root.entity.table)
  }

  #name(row: Row): string {
    return this.#names.get(row) ?? ''
  }

  /** The tables by which `row`, one end of a relation, is reached from the other. */
  from({ owner, relation, member }: Related, row = member): RawBuilder<unknown> {
    const path = row === member ? `${this.#name(owner)}.${relation.name}` : `owner by ${relation.name}`
    this.#names.set(row, `${++this.#count} of ${path}`)
    const table = sql`${sql.id(row.entity.table)} as ${sql.id(this.#name(row))}`
    const join = relation.side.end?.join
    return join === undefined ? table : sql`${sql.id(join.table)} join ${table}`
  }

  /** The filter of a row, as terms. */
  isVisible(row: Row): Term[] {
    return Object.entries(this.filter?.of(row.entity, row) ?? {}).map(([name, values]) => ({
      kind: 'comparison',
      row,
      column: row.entity.columnNamed(name),
      operator: 'in',
      values,
    }))
  }

  where(terms: readonly Term[]): RawBuilder<unknown> {
    return terms.length === 0 ? sql`` : sql` where ${this.all(terms)}`
  }

  #members(term: Related & { readonly where: readonly Term[] }): RawBuilder<unknown> {
    return sql`from ${this.from(term)}${this.where([...term.where, ...this.isVisible(term.member)])}`
  }

  all(terms: readonly Term[]): Expression<unknown> {
    if (terms.length === 1) return this.term(terms[0]!)
    return sql.join(
      terms.map((term) => sql`(${this.term(term)})`),
      sql` and `,
    )
  }

  term(term: Term): Expression<unknown> {
    switch (term.kind) {
      case 'attribute':
        return sql.id(this.#name(term.row), term.column.sqlName)
      case 'comparison': {
        const values = sql.join(term.values.map((value) => sql.val(value)))
        return sql`${this.term({ ...term, kind: 'attribute' })} ${sql.raw(term.operator)} (${values})`
      }
      case 'expression':
        return new ExpressionWrapper(term.expand((inner) => sql`(${this.term(inner)})`.toOperationNode()))
      case 'some':
        return sql`exists (select ${this.#members(term)})`
      case 'none':
        return sql`not exists (select ${this.#members(term)})`
      case 'count':
        return sql`(select count(*) ${this.#members(term)})`
      case 'through': {
        const from = this.from(term)
        return sql`(select ${this.term(term.term)} from ${from}${this.where(this.isVisible(term.member))})`
      }
    }
  }
}

/** Undefined unless the order is only by the row's own columns. */
function plainOrderOf({ row, orderBy }: Query): StoredQuery['orderBy'] {
  const terms = orderBy.flatMap(({ term, direction }) =>
    term.kind === 'attribute' && term.row === row ? [[term.column.name, direction ?? 'asc'] as const] : [],
  )
  return terms.length === orderBy.length ? terms : undefined
}

function expressionOf(query: Query): OwnSql | undefined {
  const { entity, row, where, membersOf, values = [] } = query
  const orderBy = plainOrderOf(query) === undefined ? query.orderBy : []
  if (where.length + orderBy.length + values.length === 0) return undefined
  const speller = new Speller(row, query.filter)
  const owners = membersOf && speller.from(membersOf, membersOf.owner)
  let select = expressionBuilder<AnyTables, string>().selectFrom(entity.table).selectAll()
  for (const { term } of values) select = select.select(sql`${speller.term(term)}` as never) as typeof select
  if (owners !== undefined)
    select = select.where(
      sql<SqlBool>`exists (select from ${owners}${speller.where(speller.isVisible(membersOf!.owner))})`,
    )
  if (where.length > 0) select = select.where(speller.all(where) as Expression<SqlBool>)
  for (const { term, direction } of orderBy) select = select.orderBy(speller.term(term), direction)
  return spellNode(select.toOperationNode())
}

export function storeQuery(query: Query): StoredQuery {
  const { entity, equal, keys, after, afterRow, membersOf, limit, offset, lock, values, withTotal } = query
  const byName = (cells: Iterable<Query['equal'][number]>): StoredQuery['equal'] =>
    Object.fromEntries([...cells].map(([column, value]) => [column.name, value]))
  const orderBy = plainOrderOf(query)
  // A new part of a query fails to compile here, so that it cannot go uncompared.
  const stored: StoredQuery & Record<Exclude<keyof Query, 'row' | 'filter'>, unknown> = {
    entity: entity.name,
    where: query.filter?.of(entity, query.row),
    equal: equal.length > 0 ? byName(equal) : undefined,
    expression: expressionOf(query),
    orderBy: orderBy?.length ? orderBy : undefined,
    keys,
    after,
    afterRow: afterRow && byName(afterRow),
    membersOf: membersOf && { entity: membersOf.owner.entity.name, keys: membersOf.keys },
    limit,
    offset,
    lock,
    hidden: query.hidden?.map(({ name }) => name),
    values: values?.length,
    withTotal,
  }
  return stored
}
