// Reads the `$values` of an include, and puts them beside the objects. The session never sees them.
import { VarveError } from 'varve'
import {
  type Column,
  type Entity,
  keyIn,
  type KeyValues,
  type Load,
  Reading,
  type RowBatch,
  type Stored,
} from '#core'
import type { Selection } from '../../run/backend.js'
import { allRows, attributesOf, type Query, type Term, typeOf, valueOf } from '../../sql/terms.js'
import type { Branch, Level, List } from './levels.js'
import { through } from './query-parser.js'
import type { ReadTurn } from './turn.js'

type Identity = ReturnType<Entity['identityOf']>
type Fields = Readonly<Record<string, unknown>>

function columnOf(term: Term): Column | undefined {
  const type = typeOf(term)
  return typeof type === 'string' ? undefined : type
}

/** Serves one read. The caller must hold the turn. */
export class ValueReader {
  /** For each level, the results of its terms by the key of their row. */
  readonly #results = new Map<Level, Map<Identity, readonly unknown[]>>()
  readonly #lists = new Map<List, Map<Identity, object[]>>()
  readonly #finished = new Map<Level, Map<object, object | undefined>>()

  constructor(private readonly turn: ReadTurn) {}

  #resultsOf(level: Level): Map<Identity, readonly unknown[]> {
    if (!this.#results.has(level)) this.#results.set(level, new Map())
    return this.#results.get(level)!
  }

  /** Runs a query for the rows of a level, with all the values that it can carry. The key of an owner comes first. */
  async select(level: Level, given: Query, isLoaded = false): Promise<Selection> {
    const { hidden } = level.reading
    const query = hidden.length === 0 || isLoaded ? given : { ...given, hidden }
    const reading = isLoaded ? undefined : level.earlyReading
    const owner = query.membersOf?.owner
    const terms: Term[] = owner === undefined ? [] : attributesOf(owner, owner.entity.key)
    const carried = level.carried().map(({ level: each, path }) => {
      // A parent's values come with its key, since the session may know of another parent.
      const key = path.length === 0 ? [] : attributesOf(each.row, each.row.entity.key)
      const start = terms.length
      terms.push(...[...key, ...each.terms].map((term) => through(path, term)))
      return { each, start, middle: start + key.length, end: terms.length }
    })
    if (terms.length === 0) return this.turn.select(query, reading)
    const selection = await this.turn.select({ ...query, values: terms.map(valueOf) }, reading)
    for (const { each, start, middle, end } of carried) {
      const { entity } = each.row
      const results = this.#resultsOf(each)
      selection.values!.forEach((items, at) => {
        const key =
          each === level
            ? keyIn(selection.batch.rows[at]!, entity.key)
            : (items.slice(start, middle) as KeyValues)
        if (!key.includes(null)) results.set(entity.identityOf(key), items.slice(middle, end))
      })
    }
    return selection
  }

  /** The objects of a level, complete. `find` picks them, to be read in some way. */
  async read(level: Level, find: (reading: Reading) => Load): Promise<object[]> {
    const { turn } = this
    if (!level.reading.hasValues) return turn.load(find(level.reading), level.reading)
    const early = await turn.load(find(level.earlyReading), level.earlyReading)
    await this.#gather(level, early)
    const objects = await turn.load(level.reading.ofHandles(turn.session, early))
    return objects.map((object) => this.#finish(level, object) ?? this.#refuseGone(level, object))
  }

  #keyOf({ row: { entity } }: Level, object: object): KeyValues {
    const key = Reading.keyOf(this.turn.session, entity, object)
    if (key !== undefined && key !== 'no row') return key
    const message = `This ${entity.name} has no row, so the database cannot give its $values. Add it and flush first.`
    throw new VarveError('not-persisted', message, { entity: entity.name })
  }

  #identityOf(level: Level, object: object): Identity {
    return level.row.entity.identityOf(this.#keyOf(level, object))
  }

  #refuseGone(level: Level, object: object): never {
    const { name } = level.row.entity
    const details = { entity: name, key: this.#keyOf(level, object) }
    throw new VarveError('not-found', `The row of this ${name} is gone, so it has no $values.`, details)
  }

  /** Reads all that is missing, at this level and below it. The objects have the level's early include. */
  async #gather(level: Level, objects: readonly object[]): Promise<void> {
    const { turn } = this
    if (objects.length === 0) return
    const keys = (): KeyValues[] => objects.map((object) => this.#keyOf(level, object))
    if (level.terms.length > 0) {
      const results = this.#resultsOf(level)
      const missing = keys().filter((key) => !results.has(level.row.entity.identityOf(key)))
      if (missing.length > 0) await this.select(level, { ...allRows(level.row), keys: missing }, true)
    }
    for (const value of level.values.values())
      if (typeof value === 'object' && 'query' in value) await this.#readList(value, keys())
    for (const branch of level.branches) {
      const { name } = branch.relation
      let owners = objects
      if (level.early[name] === undefined) {
        await this.#readMembers(branch, objects, keys())
        const reading = new Reading(
          turn.session,
          level.row.entity.name,
          { [name]: branch.level.early },
          level.row.leadsToDeleted,
        )
        owners = await turn.load(reading.ofHandles(turn.session, objects), reading)
      }
      await this.#gather(branch.level, [
        ...new Set(owners.flatMap((owner) => ((owner as Fields)[name] ?? []) as object[])),
      ])
    }
  }

  async #selectMembers(
    { level, owner, relation, member }: Branch,
    query: Query,
    keys: readonly KeyValues[],
  ): Promise<{ batch: RowBatch; owners: KeyValues[] }> {
    const { batch, values } = await this.select(level, {
      ...query,
      membersOf: { owner, relation, member, keys },
    })
    return { batch, owners: values!.map((items) => items.slice(0, owner.entity.key.length) as KeyValues) }
  }

  /** Reads a whole collection with its values. The same rows load it, where the session lacks it. */
  async #readMembers(branch: Branch, objects: readonly object[], keys: readonly KeyValues[]): Promise<void> {
    const { turn } = this
    const { entity, name, side } = branch.relation
    const { batch, owners } = await this.#selectMembers(branch, allRows(branch.member), keys)
    // These are not all the members of its side.
    if (branch.member.subtype !== undefined) return
    // Only a fetch finds out in which other ways a foreign key spells its owner.
    if (side.end === undefined && entity.key.some(({ hasSpellings }) => hasSpellings)) return
    // These rows are by the owners' primary keys, and the session would ask by another.
    if (side.references !== entity.key) return
    const lacking = new Reading(turn.session, entity.name, { [name]: true }, branch.owner.leadsToDeleted)
      .ofHandles(turn.session, objects)
      .next()
    const need = lacking.done ? undefined : lacking.value.find(({ kind }) => kind === 'members')
    if (need === undefined) return
    const wanted = new Set(need.keys.map((key) => entity.identityOf(key)))
    const isWanted = (_: unknown, at: number): boolean => wanted.has(entity.identityOf(owners[at]!))
    const members: RowBatch = {
      ...batch,
      rows: batch.rows.filter(isWanted),
      ...(side.end && { through: { entity: entity.name, side: side.id, owners: owners.filter(isWanted) } }),
    }
    await turn.dispatcher.report({ type: 'varve/loaded', payload: { needs: [need], batches: [members] } })
  }

  async #readList(list: List, keys: readonly KeyValues[]): Promise<void> {
    const { level, owner } = list
    const { entity } = level.row
    const { batch, owners } = await this.#selectMembers(list, list.query, keys)
    const objects = await this.read(level, (reading) => reading.ofRows(this.turn.session, batch))
    const byKey = new Map(objects.map((object) => [this.#identityOf(level, object), object]))
    const lists = new Map<Identity, object[]>()
    batch.rows.forEach((row, at) => {
      const object = byKey.get(entity.identityOf(keyIn(row, entity.key)))
      const identity = owner.entity.identityOf(owners[at]!)
      if (!lists.has(identity)) lists.set(identity, [])
      const members = lists.get(identity)!
      // A join table may hold a pair twice.
      if (object !== undefined && members.at(-1) !== object) members.push(object)
    })
    this.#lists.set(list, lists)
  }

  /** Undefined if the row of the object is gone. */
  #finish(level: Level, object: object): object | undefined {
    if (!this.#finished.has(level)) this.#finished.set(level, new Map())
    const finished = this.#finished.get(level)!
    if (!finished.has(object)) finished.set(object, this.#withValues(level, object))
    return finished.get(object)
  }

  #withValues(level: Level, object: object): object | undefined {
    const results =
      level.terms.length === 0 ? [] : this.#resultsOf(level).get(this.#identityOf(level, object))
    if (results === undefined) return undefined
    const fields: Record<string, unknown> = {}
    for (const { relation, level: inner } of level.branches) {
      const held = (object as Fields)[relation.name] as object | readonly object[] | null | undefined
      // A collection keeps a deleted member until it expires.
      if (Array.isArray(held))
        fields[relation.name] = Object.freeze(
          held.flatMap((member: object) => this.#finish(inner, member) ?? []),
        )
      else if (held !== null && held !== undefined)
        fields[relation.name] =
          this.#finish(inner, held) ?? (relation.kind === 'hasOne' ? null : this.#refuseGone(inner, held))
    }
    let at = 0
    for (const [name, value] of level.values) {
      if (typeof value === 'boolean') fields[name] = value
      else if ('query' in value)
        fields[name] = Reading.asPartialList(
          value.relation,
          this.#lists.get(value)?.get(this.#identityOf(level, object)) ?? [],
        )
      else {
        const [codec, result] = [columnOf(value)?.codec, results[at++]]
        fields[name] = result === null || codec?.read === undefined ? result : codec.read(result as Stored)
      }
    }
    return Reading.withValues(object, fields)
  }
}
