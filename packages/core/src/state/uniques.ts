// Which rows a unique constraint covers, and under which value.
import { type Column, type Entity, namesOf, type Unique } from '../schema/model.js'
import { isAtomic } from '../values/atomic.js'
import type { Identity, Stored } from '../values/stored.js'
import { identityIn } from './identity.js'
import type { Cell } from './tracked.js'

/** Undefined if that depends on a value that is not known yet. */
export function coversRow({ where }: Unique, cells: readonly Cell[]): boolean | undefined {
  let answer: true | undefined = true
  for (let at = 0; at < where.length; at++) {
    const { column, values, negated } = where[at]!
    const cell = cells[column.index]
    if (cell === undefined || isIncrement(cell)) answer = undefined
    else if (negated ? cell === null || values.includes(cell as Stored) : !values.includes(cell as Stored))
      return false
  }
  return answer
}

function isIncrement(cell: Cell): boolean {
  return isAtomic(cell) && cell.$varve === 'increment'
}

/** Whether a row that changes from one to the other may take or give up a value. */
export function differUnder(unique: Unique, a: readonly Cell[], b: readonly Cell[]): boolean {
  if (a === b) return false
  const { columns, where } = unique
  if (where.length > 0) {
    const [before, after] = [coversRow(unique, a), coversRow(unique, b)]
    if (before !== after) return true
    if (before === false) return false
    if (before === undefined && where.some(({ column }) => a[column.index] !== b[column.index])) return true
  }
  for (let at = 0; at < columns.length; at++) if (a[columns[at]!.index] !== b[columns[at]!.index]) return true
  return false
}

/**
 * The same for rows that the constraint surely holds equal, if it covers both. Undefined for a row that it leaves out.
 * Only the case of ASCII letters is ignored, since the databases differ about the others.
 */
export function identityUnder(unique: Unique, cells: readonly Cell[]): Identity | undefined {
  if (unique.isPlain) return identityIn(cells, unique.columns)
  if (coversRow(unique, cells) === false) return undefined
  const lowered = cells.slice()
  for (const { index } of unique.lowered) {
    const cell = cells[index]
    if (typeof cell === 'string') lowered[index] = cell.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
  }
  return identityIn(lowered, unique.columns)
}

/** The strictest constraint over exactly these attributes, or else all the partial ones. */
export function uniquesOver({ uniques }: Entity, attributes: readonly string[]): Unique[] {
  const over = uniques.filter(({ columns }) => isOver(columns, attributes))
  const total = over.filter(({ where }) => where.length === 0)
  return total.length === 0 ? over : [total.find(({ isPlain }) => !isPlain) ?? total[0]!]
}

function isOver(columns: readonly Column[], attributes: readonly string[]): boolean {
  return columns.length === attributes.length && namesOf(columns).every((name) => attributes.includes(name))
}

/** The columns of the key or of the unique constraint that a search by these attributes, in any order, goes by. */
export function uniqueOver(entity: Entity, attributes: readonly string[]): readonly Column[] | undefined {
  return isOver(entity.key, attributes) ? entity.key : uniquesOver(entity, attributes)[0]?.columns
}

/** For the result of `uniqueOver`: its constraint, if that is partial or ignores case. */
export function indexOver({ uniques }: Entity, columns: readonly Column[]): Unique | undefined {
  return uniques.find((unique) => unique.columns === columns && !unique.isPlain)
}

/** For the result of `uniqueOver`: whether a search by those columns passes over the row. */
export function isLeftOut(entity: Entity, columns: readonly Column[], cells: readonly Cell[]): boolean {
  const unique = indexOver(entity, columns)
  return unique !== undefined && coversRow(unique, cells) === false
}

/** The attributes of a `by`, which may leave out the scope. */
export function withScope(entity: Entity, named: readonly string[]): readonly string[] {
  if (entity.scope.length === 0 || uniqueOver(entity, named) !== undefined) return named
  const whole = [...new Set([...entity.scope.map(({ name }) => name), ...named])]
  return uniqueOver(entity, whole) === undefined ? named : whole
}
