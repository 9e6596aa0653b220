// The conditions that start a query after a row, in just the order that its ORDER BY gives.
import { VarveError } from 'varve'
import type { Column, Entity, Stored } from '#core'
import { itemName, type Parameters, tuple } from './scope.js'
import type { TermWriter } from './term-writer.js'
import { columnIn, cursorOf, type Query, type Term } from './terms.js'

/** A dialect's own condition that a row sorts after a value, where `>` does not say so. */
export type IsAfter = (parameters: Parameters) => string

/** The types that SQLite keeps as text in more than one form, and sorts by that text. */
const SORTED_AS_WRITTEN: readonly string[] = ['uuid', 'date', 'timestamp', 'timestamptz']

/** By default MySQL sorts by the first 1,024 bytes of a value, which may be this few characters, yet compares all. */
const SORTED_BY_MYSQL = 255

/** Refuses to start a page after a value that is too long. There is no column for that of an expression. */
export function checkMysqlSortsAll(entity: Entity, column: Column | undefined, value: unknown): void {
  if (String(value).length <= SORTED_BY_MYSQL) return
  const message = `MySQL sorts a long value by its start alone, so no page can begin after this ${entity.name}, whose ${column?.name ?? 'place in the order'} is too long. Use offset, or order by a shorter column.`
  throw new VarveError('unsupported', message, { entity: entity.name, attribute: column?.name })
}

/** For `query.after`. */
export function isAfterKey(query: Query, writer: TermWriter): string {
  const { scope, parameters } = writer
  const lastRow = scope.dialect.name === 'sqlite' ? cursorOf(query)?.lastRow : undefined
  const start = query.entity.key.map((column, at) =>
    lastRow !== undefined && SORTED_AS_WRITTEN.includes(column.type.kind)
      ? parameters.add(lastRow[itemName(column.index)])
      : scope.dialect.value(column, query.after![at]!, parameters, scope),
  )
  return `${tuple(writer.references(query.row, query.entity.key))} > ${tuple(start)}`
}

/** How a row stands to the given one, by one term of the order. */
interface Step {
  readonly isLater: string
  readonly isTied: string
  /** Follows from either, and an index can serve it. */
  readonly bound?: string | undefined
}

/** The column of a term of the order, if its value at the start of the page is known. Any other term is read there. */
export function givenColumnIn({ row, afterRow }: Query, term: Term): Column | undefined {
  const column = columnIn(row, term)
  return column && afterRow!.has(column) ? column : undefined
}

/** For `query.afterRow`. */
export function isAfterRow(query: Query, writer: TermWriter, special: ReadonlyMap<Column, IsAfter>): string {
  const { entity, row, orderBy } = query
  const given = query.afterRow!
  const { scope, parameters } = writer
  const { dialect } = scope
  const hasValue = (column: Column): string =>
    dialect.equals(column, writer.references(row, [column])[0]!, given.get(column)!, parameters, scope)
  const inGivenRow = (item: () => string, ...columns: Column[]): string =>
    `(${writer.select([row], () => ({ items: [item()], where: [...entity.key, ...columns].map(hasValue), withDeleted: true }))})`
  const areNullsLast = (descending: boolean): boolean => (dialect.name === 'postgres') !== descending

  const byColumn = (
    column: Column,
    own: () => string,
    start: (value: Stored) => string,
    descending: boolean,
  ): Step => {
    const [value, left] = [given.get(column)!, own()]
    if (value === null)
      return {
        isLater: areNullsLast(descending) ? '1 = 0' : `${left} is not null`,
        isTied: `${left} is null`,
      }
    if (dialect.name === 'mysql' && !column.isKey) checkMysqlSortsAll(entity, column, value)
    const isAsWritten = dialect.name === 'sqlite' && SORTED_AS_WRITTEN.includes(column.type.kind)
    let right = start(value)
    if (isAsWritten) right = `coalesce(${inGivenRow(own, column)}, ${right})`
    else if (dialect.name === 'sqlite' && column.type.kind === 'numeric' && !column.isKey) {
      // Another program may have stored a double, whose last digit SQLite prints otherwise than it was read.
      const ifSameDouble = (): string => {
        const reference = writer.references(row, [column])[0]!
        return `iif(typeof(${reference}) = 'real' and ${reference} = ${parameters.add(Number(value))}, ${own()}, null)`
      }
      right = `coalesce(${inGivenRow(ifSameDouble)}, ${right})`
    }
    const isTied = `${left} = ${right}`
    const orNull =
      (column.nullable || column.subtypes) && areNullsLast(descending) ? ` or ${left} is null` : ''
    const isGreater = special.get(column)?.(parameters)
    if (isGreater !== undefined)
      return { isLater: (descending ? `not (${isGreater} or ${isTied})` : isGreater) + orNull, isTied }
    const operator = descending ? '<' : '>'
    const bound = orNull === '' ? `${left} ${operator}= ${right}` : undefined
    return { isLater: `${left} ${operator} ${right}${orNull}`, isTied, bound }
  }

  const byOtherTerm = (term: Term, descending: boolean): Step => {
    const [left, right] = [`(${writer.sortable(term)})`, inGivenRow(() => writer.sortable(term))]
    const [last, first] = areNullsLast(descending) ? [left, right] : [right, left]
    return {
      isLater: `${left} ${descending ? '<' : '>'} ${right} or ${last} is null and ${first} is not null`,
      isTied: `${left} = ${right} or ${left} is null and ${right} is null`,
    }
  }

  const steps = orderBy.map(({ term, direction }) => {
    const column = givenColumnIn(query, term)
    return column === undefined
      ? byOtherTerm(term, direction === 'desc')
      : byColumn(
          column,
          () => writer.sortable(term),
          (value) => writer.sortableValue(column, value),
          direction === 'desc',
        )
  })
  for (const column of entity.key) {
    const own = (): string => writer.references(row, [column])[0]!
    steps.push(byColumn(column, own, (value) => dialect.value(column, value, parameters, scope), false))
  }
  const isAfter = steps
    .slice(0, -1)
    .reduceRight(
      (rest, { isLater, isTied }) => `${isLater} or (${isTied}) and (${rest})`,
      steps.at(-1)!.isLater,
    )
  // A row that has just gone must not be taken for one that has only NULLs.
  const isThere = orderBy.some(({ term }) => !givenColumnIn(query, term)) && `exists ${inGivenRow(() => '1')}`
  return [steps[0]!.bound, isThere, `(${isAfter})`].filter(Boolean).join(' and ')
}
