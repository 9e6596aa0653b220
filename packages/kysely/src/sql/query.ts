// The SELECT of a find. Kysely compiles it, so that the caller's expressions are Kysely's own.
import type { CompiledQuery, Kysely } from 'kysely'
import type { Column, Entity } from '#core'
import { type IsAfter, isAfterKey, isAfterRow } from './after-row.js'
import { allEqual, itemName, type Scope } from './scope.js'
import { TermWriter } from './term-writer.js'
import { type Query, selectedBy, type Term, typeOf } from './terms.js'

export type { Query }
export type AnyTables = Record<string, Record<string, unknown>>

/** The dialect's own conditions for `query.after`, and for columns of `query.afterRow`. */
export interface SpecialOrder {
  readonly key?: IsAfter | undefined
  readonly columns?: ReadonlyMap<Column, IsAfter> | undefined
}

export interface CompiledSelect {
  readonly statement: CompiledQuery
  /** All whose tables it reads. */
  readonly entities: ReadonlySet<Entity>
}

/** The columns as the SELECT of a query names them. */
export function ownReferences(entity: Entity, columns: readonly Column[], scope: Scope): string[] {
  return scope.references(columns, scope.dialect.quote(entity.table))
}

function conditionsOf({ row, equal, where }: Query, writer: TermWriter): string[] {
  const { scope, parameters } = writer
  const equalities = equal.map(([column, value]) => {
    const reference = writer.references(row, [column])[0]!
    return value === null
      ? `${reference} is null`
      : scope.dialect.equals(column, reference, value, parameters, scope)
  })
  return [...equalities, ...where.map((term) => writer.condition(term))]
}

function orderOf({ entity, row, orderBy }: Query, writer: TermWriter): string {
  const terms = orderBy.map(
    ({ term, direction }) => writer.sortable(term) + (direction ? ` ${direction}` : ''),
  )
  return `order by ${[...terms, ...writer.references(row, entity.key)].join(', ')}`
}

function itemOf(term: Term, writer: TermWriter): string {
  const type = typeOf(term)
  if (typeof type !== 'string')
    return writer.term(term, (reference) => writer.scope.dialect.select(type, reference))
  return type === 'condition' ? `case when ${writer.term(term)} then 1 else 0 end` : writer.term(term)
}

function countOf(query: Query, writer: TermWriter): string {
  return writer.select([query.row], () => ({
    items: [`count(*) as ${itemName(0)}`],
    where: conditionsOf(query, writer),
  }))
}

/** The columns, then the values, then the total. */
function itemsOf(query: Query, writer: TermWriter): string[] {
  const { row, values = [], withTotal } = query
  const columns = selectedBy(query)
  const more = values.map(({ term }) => itemOf(term, writer))
  if (withTotal) more.push(`(${countOf(query, writer)})`)
  return [
    writer.scope.selectList(columns, writer.references(row, columns)),
    ...more.map((text, at) => `${text} as ${itemName(columns.length + at)}`),
  ]
}

function rowsOf(query: Query, writer: TermWriter, special: SpecialOrder): string {
  const { entity, row, keys, after, afterRow, limit, offset, lock } = query
  const { scope, parameters } = writer
  return writer.select([row], () => {
    const where = conditionsOf(query, writer)
    if (keys !== undefined)
      where.push(
        scope.dialect.matchKeys(writer.references(row, entity.key), entity.key, keys, parameters, scope),
      )
    if (after !== undefined) where.push(special.key?.(parameters) ?? isAfterKey(query, writer))
    if (afterRow !== undefined) where.push(isAfterRow(query, writer, special.columns ?? new Map()))
    let ending = ` ${orderOf(query, writer)}`
    // SQLite and MySQL take no offset without a limit.
    if (limit !== undefined || offset !== undefined) ending += ` limit ${limit ?? Number.MAX_SAFE_INTEGER}`
    if (offset !== undefined) ending += ` offset ${offset}`
    if (lock !== undefined) ending += ` ${scope.dialect.lock(lock)}`
    return { items: itemsOf(query, writer), where, ending }
  })
}

/** With a limit, the members of each owner are numbered first, so that values are worked out only for those that stay. */
function membersOf(query: Query, writer: TermWriter): string {
  const { limit, offset = 0 } = query
  const related = query.membersOf!
  const { owner, member, keys } = related
  const { scope, parameters } = writer
  const rows = [owner, member]
  const ownerKey = (): string[] => writer.references(owner, owner.entity.key)
  const matching = (): { tables: readonly string[]; where: string[] } => {
    const { tables, where } = writer.join(related)
    const isOwner = scope.dialect.matchKeys(ownerKey(), owner.entity.key, keys, parameters, scope)
    return { tables, where: [isOwner, ...where, ...conditionsOf(query, writer)] }
  }
  if (limit === undefined && offset === 0)
    return writer.select(rows, () => ({
      ...matching(),
      items: itemsOf(query, writer),
      ending: ` ${orderOf(query, writer)}`,
    }))
  const bothKeys = (): string[] => [...ownerKey(), ...writer.references(member, member.entity.key)]
  // A join table may hold a pair twice.
  const numbered = writer.select(rows, () => ({
    ...matching(),
    items: [
      ...bothKeys().map((reference, at) => `${reference} as k${at}`),
      `dense_rank() over (partition by ${ownerKey().join(', ')} ${orderOf(query, writer)}) as varve_place`,
    ],
  }))
  return writer.select(rows, () => ({
    items: itemsOf(query, writer),
    tables: [`(${numbered}) as varve_numbered`],
    where: [
      allEqual(
        bothKeys(),
        bothKeys().map((_, at) => `varve_numbered.k${at}`),
      ),
      `varve_place > ${offset}`,
      ...(limit === undefined ? [] : [`varve_place <= ${offset + limit}`]),
    ],
    ending: ' order by varve_place',
  }))
}

function compile(
  kysely: Kysely<AnyTables>,
  query: Query,
  scope: Scope,
  write: (writer: TermWriter) => string,
): CompiledSelect {
  const { defaultSchema } = scope
  const writer = new TermWriter(scope, (query.membersOf ?? query.keys) ? undefined : query.row, query.filter)
  const select = writer.build(write(writer))
  const statement = select.compile(defaultSchema === undefined ? kysely : kysely.withSchema(defaultSchema))
  return { statement, entities: writer.entities }
}

/** `kysely` must have no plugins, which would rename what the schema has spelt out. */
export function compileQuery(
  kysely: Kysely<AnyTables>,
  query: Query,
  scope: Scope,
  special: SpecialOrder = {},
): CompiledSelect {
  return compile(kysely, query, scope, (writer) =>
    query.membersOf === undefined ? rowsOf(query, writer, special) : membersOf(query, writer),
  )
}

/** The total of a query, by itself. */
export function compileCount(kysely: Kysely<AnyTables>, query: Query, scope: Scope): CompiledSelect {
  return compile(kysely, query, scope, (writer) => countOf(query, writer))
}
