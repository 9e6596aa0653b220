// The rows that the levels of an include are about to ask for, read along with their root. The session still asks for
// each level, by its own rules, and is answered from here where these rows are sure to be the whole answer.
import {
  type Column,
  type Entity,
  keyIn,
  KeySet,
  type KeyValues,
  type Need,
  type Side,
  type Stored,
} from '#core'
import type { Where } from './row-filter.js'
import type { Scope } from './scope.js'

/** An include, as a tree. */
export interface Included {
  /** A condition of this level's own. */
  readonly where?: Where | undefined
  /** A level with hidden columns is not read ahead. */
  readonly hidden: readonly Column[]
  readonly withDeleted?: boolean | undefined
  readonly branches: readonly {
    readonly relation: { readonly kind: string; readonly side: Side; readonly target: Entity }
    readonly shape: Included
  }[]
}

export type Rows = Stored[][]

/** One level that was read. Its rows are decoded only if they are asked for. */
export interface ReadLevel {
  readonly side: Side
  /** It holds the owners of the rows above it, and not their members. */
  readonly isUpward: boolean
  /** All that its rows had to meet. */
  readonly where: Where | undefined
  /** Those of a join table end in the key of their owner. */
  rows(): Rows
  rowsAbove(): Rows
}

/** What one call on a store has read ahead. It must be dropped when anything is written. */
export class ReadAhead {
  readonly #levels: ReadLevel[] = []

  add(level: ReadLevel): void {
    this.#levels.push(level)
  }

  clear(): void {
    this.#levels.length = 0
  }

  /** The rows of `target` that answer the needs, in a new list. Undefined unless each is answered in full. */
  answer(target: Entity, needs: readonly Need[], scope: Scope): Rows | undefined {
    if (this.#levels.length === 0) return undefined
    const answers = needs.map((need) =>
      need.deep || need.hidden ? undefined : this.#answer(need, scope.entity(need.entity)),
    )
    if (!answers.every((rows) => rows !== undefined)) return undefined
    return answers.length === 1 ? answers[0]!.slice() : distinct(answers.flat(), target.key)
  }

  #answer(need: Need, entity: Entity): Rows | undefined {
    const levels = this.#levels.filter(
      ({ side, isUpward, where }) =>
        side.owner === entity &&
        JSON.stringify(where) === JSON.stringify(need.where) &&
        (need.kind === 'rows' ? isUpward : !isUpward && side.id === need.side),
    )
    if (need.kind === 'rows') {
      const key = [entity.key, ...entity.referenced].find((columns) => areNamed(columns, need.by))
      return key === undefined || need.unique !== undefined ? undefined : rowsWith(need.keys, key, levels)
    }
    for (const level of levels) {
      const rows = membersOf(need.keys, level)
      if (rows !== undefined) return rows
    }
    return undefined
  }
}

function areNamed(key: readonly Column[], names: readonly string[]): boolean {
  return names.length === key.length && key.every(({ name }, at) => name === names[at])
}

function distinct(rows: Rows, key: readonly Column[]): Rows {
  const seen = new KeySet(key, [])
  return rows.filter((row) => seen.add(keyIn(row, key)))
}

/** A key that no row has may be spelt in another way, so only the database can say that it is missing. */
function rowsWith(
  keys: readonly KeyValues[],
  columns: readonly Column[],
  levels: ReadLevel[],
): Rows | undefined {
  const asked = new KeySet(columns, keys)
  const found = levels.flatMap((level) => level.rows().filter((row) => asked.has(keyIn(row, columns))))
  const rows = levels.length > 1 ? distinct(found, columns) : found
  return rows.length === asked.size ? rows : undefined
}

/** Whether they are the very keys of the rows, in the same order. */
function areKeysOf(keys: readonly KeyValues[], rows: Rows, columns: readonly Column[]): boolean {
  if (keys.length !== rows.length) return false
  for (let at = 0; at < columns.length; at++) {
    const { index } = columns[at]!
    for (let row = 0; row < rows.length; row++) if (rows[row]![index] !== keys[row]![at]) return false
  }
  return true
}

function membersOf(keys: readonly KeyValues[], level: ReadLevel): Rows | undefined {
  const { owner, member, foreignKey, references } = level.side
  const hasSpellings = references.some((column) => column.hasSpellings)
  if (!hasSpellings && areKeysOf(keys, level.rowsAbove(), references)) return level.rows()
  const identity = (key: KeyValues): unknown =>
    references === owner.key ? owner.identityOf(key) : JSON.stringify(key)
  const owners = new Set(level.rowsAbove().map((row) => identity(keyIn(row, references))))
  const asked = new Set(keys.map(identity))
  for (const each of asked) if (!owners.has(each)) return undefined
  const rows = level.rows()
  const ownerOf = (row: Stored[]): unknown =>
    identity(foreignKey === undefined ? row.slice(member.selected.length) : keyIn(row, foreignKey.columns))
  // A row that spells its owner in another way needs the database to say whose it is.
  if ((hasSpellings || references !== owner.key) && !rows.every((row) => owners.has(ownerOf(row))))
    return undefined
  return asked.size === owners.size ? rows : rows.filter((row) => asked.has(ownerOf(row)))
}

/** The part of an include that lies below the rows of a need. */
export function includedBelow(need: Need, entity: Entity, include: Included): Included | undefined {
  if (need.deep) return undefined
  if (need.kind === 'rows' && need.entity === entity.name) return include
  const open = [include]
  for (const { branches } of open) {
    for (const { relation, shape } of branches) {
      const { kind, side } = relation
      const isIts =
        side.owner.name === need.entity &&
        (need.kind === 'rows' ? kind === 'belongsTo' : kind !== 'belongsTo' && side.id === need.side)
      if (isIts) return shape
      open.push(shape)
    }
  }
  return undefined
}
