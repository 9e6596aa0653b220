// Folds the flushes of a transaction into their net effect.
import {
  type ChangeSet,
  changeSetOf,
  type LinkChange,
  type RowChange,
  type RowValues,
} from '../actions/change-set.js'
import { rowName } from '../actions/fit-changes.js'
import { itemsOf } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import { compareCells } from '../schema/keys.js'
import { type Column, type Entity, type Join, namesOf } from '../schema/model.js'
import type { Schema } from '../schema/schema.js'
import { type Session, stateOf } from '../session/session.js'
import { isWithheld } from '../state/hidden.js'
import { keyIn } from '../state/identity.js'
import type { Row, Written, WrittenLink } from '../state/ledger.js'
import type { State } from '../state/state.js'
import { subtypeIn } from '../state/subtypes.js'
import { sameValue, type Stored } from '../values/stored.js'
import { leadingEnd } from './diff.js'

/** One row through all flushes, whatever keys it had on the way. */
interface Life {
  readonly number: number
  readonly entity: Entity
  before: Row | undefined
  after: Row | undefined
  /** False while it is only the end of a link, which may know no more of it than its key. */
  isWritten: boolean
  /** The hidden columns that were written, or all if the row was inserted or deleted. */
  hidden: readonly Column[]
}

interface NetLink {
  readonly join: Join
  readonly ends: readonly Life[]
  readonly linked: boolean
}

function nameOf(entity: Entity, row: Row): string {
  return rowName(entity, keyIn(row, entity.key))
}

class NetEffect {
  readonly lives: Life[] = []
  readonly links = new Map<string, NetLink>()
  readonly #byCurrentKey = new Map<string, Life>()
  /** A row that is inserted with the key of a deleted one is the same row to the database. */
  readonly #deletedByFirstKey = new Map<string, Life>()

  take({ rows, links }: Written): void {
    for (const link of links) if (!link.linked) this.#takeLink(link)
    // Every key is given up before any is taken, since rows may trade them.
    const lives = rows.map(({ entity, before, after, hidden }) => {
      if (before === undefined) return undefined
      const life = this.#lifeOf(entity, before)
      if (!life.isWritten) life.before = before
      this.#byCurrentKey.delete(nameOf(entity, before))
      life.after = undefined
      life.hidden = after === undefined ? entity.hidden : [...life.hidden, ...hidden]
      life.isWritten = true
      if (after === undefined && life.before !== undefined)
        this.#deletedByFirstKey.set(nameOf(entity, life.before), life)
      return life
    })
    rows.forEach(({ entity, after }, at) => {
      if (after === undefined) return
      const life = lives[at] ?? this.#inserted(entity, after)
      life.after = after
      life.isWritten = true
      this.#byCurrentKey.set(nameOf(entity, after), life)
    })
    for (const link of links) if (link.linked) this.#takeLink(link)
  }

  #begin(entity: Entity, row: Row | undefined): Life {
    this.lives.push({
      number: this.lives.length,
      entity,
      before: row,
      after: row,
      isWritten: false,
      hidden: row === undefined ? entity.hidden : [],
    })
    return this.lives.at(-1)!
  }

  #lifeOf(entity: Entity, row: Row): Life {
    const name = nameOf(entity, row)
    if (!this.#byCurrentKey.has(name)) this.#byCurrentKey.set(name, this.#begin(entity, row))
    return this.#byCurrentKey.get(name)!
  }

  #inserted(entity: Entity, row: Row): Life {
    const name = nameOf(entity, row)
    const deleted = this.#deletedByFirstKey.get(name)
    this.#deletedByFirstKey.delete(name)
    return deleted ?? this.#begin(entity, undefined)
  }

  #takeLink({ join, ends: rows, linked }: WrittenLink): void {
    const ends = rows.map((row, at) => this.#lifeOf(join.ends[at]!.side.owner, row))
    const name = `${join.index} ${ends[0]!.number} ${ends[1]!.number}`
    if (this.links.get(name)?.linked === !linked) this.links.delete(name)
    else this.links.set(name, { join, ends, linked })
  }
}

function valuesOf(columns: readonly Column[], row: Row): RowValues {
  const known = columns.filter(({ index }) => row[index] !== undefined)
  return Object.fromEntries(known.map(({ name, index }) => [name, row[index] as Stored]))
}

/** Without those of other subtypes. */
function ownOf(entity: Entity, columns: readonly Column[], row: Row): Column[] {
  return columns.filter(({ subtypes }) => subtypes?.includes(subtypeIn(entity, row)!) ?? true)
}

function isChanged({ entity, before, after, hidden }: Life): boolean {
  if (before === undefined || after === undefined) return before !== after
  return entity.columns.some((column) => {
    const [old, next] = [before[column.index], after[column.index]] as (Stored | undefined)[]
    if (old !== undefined && next !== undefined) return !sameValue(column.codec, old, next)
    return column.isHidden ? hidden.includes(column) : old !== next
  })
}

function compareLives(a: Life, b: Life): number {
  return (
    a.entity.index - b.entity.index ||
    compareCells(a.entity.key, (a.after ?? a.before)!, (b.after ?? b.before)!)
  )
}

function rowChange(state: State, { entity, before, after, hidden }: Life): RowChange {
  const isTold = (column: Column): boolean =>
    [before, after].every(
      (row) =>
        row === undefined ||
        (isWithheld(state, column) ? row[column.index] === null : row[column.index] !== undefined),
    )
  const written = ownOf(entity, entity.hidden, (after ?? before)!).filter(
    (column) => hidden.includes(column) && !column.readOnly,
  )
  const untold = written.filter((column) => !isTold(column))
  const columns = entity.columns.filter(
    (column) =>
      !column.isHidden ||
      (written.includes(column)
        ? isTold(column) || !isWithheld(state, column)
        : isTold(column) && !isWithheld(state, column)),
  )
  return {
    entity: entity.name,
    key: valuesOf(entity.key, (after ?? before)!),
    before: before === undefined ? null : valuesOf(ownOf(entity, columns, before), before),
    after: after === undefined ? null : valuesOf(ownOf(entity, columns, after), after),
    ...(untold.length > 0 && { hidden: namesOf(untold) }),
  }
}

function linkChange({ join, ends, linked }: NetLink): LinkChange {
  const { position, side } = leadingEnd(join)
  const keys = ends.map((end) => valuesOf(end.entity.key, (linked ? end.after : end.before)!))
  return {
    entity: side.owner.name,
    key: keys[position]!,
    relation: side.relation!.name,
    targetKey: keys[1 - position]!,
    linked,
  }
}

/**
 * What the session's open transaction has flushed, or if that is nothing, what its last commit wrote.
 * The session needs the option `trackChanges`.
 *
 * @example
 * const changes = changesOf(await store.flush())
 */
export function changesOf<S extends Schema>(session: Session<S>): ChangeSet {
  const state = stateOf(session)
  const { settings, ledger } = state
  if (!settings.trackChanges) {
    throw new VarveError(
      'invalid-option',
      'This session keeps no change sets. Create it with createSession(schema, { trackChanges: true }).',
    )
  }
  const net = new NetEffect()
  for (const written of itemsOf(ledger?.flushes ?? ledger?.committed)) net.take(written)
  const links = [...net.links.values()]
    // The database's own cascade may have taken a join row along with a row at its end.
    .filter(({ ends, linked }) => ends.every((end) => (linked ? end.after : end.before) !== undefined))
    .sort(
      (a, b) =>
        a.join.index - b.join.index ||
        compareLives(a.ends[0]!, b.ends[0]!) ||
        compareLives(a.ends[1]!, b.ends[1]!),
    )
  const lives = net.lives.filter(isChanged).sort(compareLives)
  return changeSetOf(
    lives.map((life) => rowChange(state, life)),
    links.map(linkChange),
  )
}
