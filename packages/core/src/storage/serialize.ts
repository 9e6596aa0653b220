import type { DraftValues } from '../actions/action.js'
import { VarveError } from '../errors.js'
import { type Column, namesOf } from '../schema/model.js'
import type { Schema } from '../schema/schema.js'
import { type Session, stateOf } from '../session/session.js'
import { editedPairs } from '../state/changed.js'
import { isWithheld } from '../state/hidden.js'
import { byStoredKey } from '../state/identity.js'
import { candidatesOf, isLinked, isStoredMember } from '../state/members.js'
import { knownBy } from '../state/references.js'
import { refOf } from '../state/refs.js'
import { hasFlushedWork, type Pair, type State } from '../state/state.js'
import {
  type Cell,
  hasEdits,
  isColumnEdited,
  NEVER_LOADED,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import type { Stored } from '../values/stored.js'
import {
  referenceName,
  SESSION,
  type StoredCollection,
  storedEntity,
  type StoredLink,
  type StoredObject,
  type StoredParents,
  type StoredSession,
  type StoredSpelling,
} from './session-format.js'

/**
 * A session as versioned JSON text, for `deserialize`. The steps of undo and the last change set are left out.
 * A session with flushed work is refused until that is committed or rolled back.
 *
 * @example
 * localStorage.setItem('draft', serialize(session))
 */
export function serialize<S extends Schema>(session: Session<S>): string {
  const state = stateOf(session)
  if (hasFlushedWork(state) && state.lastFlush !== undefined) {
    throw new VarveError(
      'unsupported',
      'This session has flushed work in an open transaction, which a copy could neither commit nor rely on. ' +
        'Commit or roll back first. To keep a draft from being flushed by queries, create it with { autoflush: false }.',
    )
  }
  return JSON.stringify(new Writer(state).session())
}

function unlessEmpty<T extends object>(value: T): T | undefined {
  return Object.keys(value).length === 0 ? undefined : value
}

function valuesOf(columns: readonly Column[], cells: readonly Cell[]): DraftValues {
  const values: Record<string, Stored> = {}
  for (const { name, index } of columns) if (cells[index] !== undefined) values[name] = cells[index] as Stored
  return values
}

class Writer {
  readonly #objects: Tracked[]
  readonly #pairs: Pair[]
  readonly #places: Map<number, number>
  readonly #aliases = new Map<number, string[]>()

  constructor(private readonly state: State) {
    const all = state.objects.values()
    this.#pairs = state.pairs.values().flatMap((pairs) => [...pairs.entries().values()])
    const referred = new Set<number | undefined>(this.#pairs.flatMap(({ slots }) => slots))
    for (const { entity, values, stored } of all) {
      for (const key of entity.foreignKeys) referred.add(parentIn(values, key)).add(parentIn(stored, key))
    }
    this.#objects = all.filter(
      (object) =>
        object.state !== 'stub' ||
        referred.has(object.slot) ||
        byStoredKey(state, object.entity, object.identity!) === object,
    )
    this.#places = new Map(this.#objects.map(({ slot }, place) => [slot, place]))
    for (const [ref, named] of state.names.entries()) {
      ;[named].flat().forEach((slot, ordinal) => {
        const object = state.objects.get(slot)
        if (object === undefined || object.state === 'stub') return
        const alias = ordinal === 0 ? (ref as string) : `${object.entity.name}/${ordinal}/${ref}`
        if (alias !== refOf(object) && this.#aliases.get(slot)?.push(alias) === undefined)
          this.#aliases.set(slot, [alias])
      })
    }
  }

  session(): StoredSession {
    const { info, autoflush, expireOnCommit, loadCascades, trackChanges, undoLimit, scope } =
      this.state.settings
    const entities = [...new Set(this.#objects.map(({ entity }) => entity))]
    return {
      format: SESSION.format,
      version: entities.some(({ softDelete }) => softDelete !== undefined) ? SESSION.version : 1,
      options: {
        info,
        autoflush,
        expireOnCommit,
        loadCascades,
        trackChanges,
        undoLimit,
        ...(scope && { scope }),
      },
      entities: Object.fromEntries(entities.map((entity) => [entity.name, storedEntity(entity)])),
      objects: this.#objects.map((object) => this.#object(object)),
      links: this.#links(),
      spellings: unlessEmpty(this.#spellings()),
    }
  }

  /** By names, since the indexes of entities and columns change with the schema. */
  #spellings(): StoredSpelling[] {
    const { model, spellings } = this.state
    return [...spellings.entries()]
      .map(([name, to]) => {
        const [index, columns, ...from] = (name as string).split('/')
        const entity = model.entities[Number(index)]!
        const by =
          columns === '' ? undefined : columns!.split(',').map((at) => entity.columns[Number(at)]!.name)
        return { entity: entity.name, by, from: from.join('/'), to }
      })
      .sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1))
  }

  #object(object: Tracked): StoredObject {
    const { entity, state, values, stored } = object
    const collections = unlessEmpty(this.#collections(object))
    if (state === 'stub')
      return {
        entity: entity.name,
        state: 'unread',
        by: knownBy(object)?.map(({ name }) => name),
        row: valuesOf([...entity.key, ...entity.referenced.flat()], values),
        collections,
      }
    const isTold = (column: Column): boolean => !isWithheld(this.state, column)
    const edited = entity.columns.filter((column) =>
      isTold(column) ? values[column.index] !== stored?.[column.index] : isColumnEdited(object, column),
    )
    const isRelinked = entity.foreignKeys.some(({ cell }) => values[cell] !== stored?.[cell])
    const by = upsertedBy(object)
    const isOld = object.epoch !== this.state.epoch && state !== 'pending'
    return {
      entity: entity.name,
      // Without flushed work, a deleted object is one whose row was found to be gone.
      state: state === 'deleted' ? 'detached' : by === undefined ? state : `${state} upsert`,
      ref: refOf(object),
      aliases: this.#aliases.get(object.slot)?.sort(),
      marked: object.marked || undefined,
      purged: object.purged || undefined,
      restoring: object.restoring || undefined,
      restricted: (object.restricted && hasEdits(object)) || undefined,
      wasDeleted: object.wasDeleted || undefined,
      expired: isOld || (object.expired && namesOf(object.expired)),
      row: stored && valuesOf(entity.columns.filter(isTold), stored),
      rowParents: stored && unlessEmpty(this.#parents(object, stored)),
      values: unlessEmpty(valuesOf(edited, values)),
      awaiting: unlessEmpty(namesOf(edited.filter(({ index }) => values[index] === undefined))),
      forced: object.forced && namesOf(object.forced),
      upsertBy: by && namesOf(by),
      parents: isRelinked ? this.#parents(object, values) : undefined,
      collections,
    }
  }

  #parents({ entity }: Tracked, cells: readonly Cell[]): StoredParents {
    const parents: Record<string, number | null> = {}
    for (const foreignKey of entity.foreignKeys) {
      const slot = cells[foreignKey.cell] as number | null | undefined
      if (slot !== undefined)
        parents[referenceName(foreignKey)] = slot === null ? null : this.#places.get(slot)!
    }
    return parents
  }

  #collections(owner: Tracked): Record<string, StoredCollection> {
    const { state } = this
    const collections: Record<string, StoredCollection> = {}
    for (const side of owner.entity.allSides) {
      const { loadedAt = NEVER_LOADED, displacedBy } = owner.members?.[side.index] ?? {}
      const members = candidatesOf(owner, side).flatMap((slot) => {
        const member = state.objects.get(slot)
        const counts =
          member !== undefined &&
          (isLinked(state, owner.slot, side, member) || isStoredMember(state, owner.slot, side, member))
        return counts ? [this.#places.get(slot)!] : []
      })
      if (loadedAt === NEVER_LOADED && members.length === 0 && displacedBy === undefined) continue
      collections[side.id] = {
        status: loadedAt === NEVER_LOADED ? undefined : loadedAt === state.epoch ? 'loaded' : 'expired',
        members: unlessEmpty(members),
        replacement: displacedBy === undefined ? undefined : this.#places.get(displacedBy),
      }
    }
    return collections
  }

  /** The unflushed ones come last, in the order of their edits. */
  #links(): StoredLink[] {
    const edited = new Set(editedPairs(this.state))
    const isSettled = (link: StoredLink): number => Number(link.linked === link.inDatabase)
    return this.#pairs
      .filter((pair) => !edited.has(pair))
      .map((pair) => this.#link(pair))
      .sort(
        (a, b) =>
          isSettled(b) - isSettled(a) ||
          a.from - b.from ||
          a.to - b.to ||
          (a.collection < b.collection ? -1 : 1),
      )
      .concat([...edited].map((pair) => this.#link(pair)))
  }

  #link({ join, slots, present, stored, editedFrom, epoch }: Pair): StoredLink {
    return {
      from: this.#places.get(slots[editedFrom])!,
      collection: join.ends[editedFrom]!.side.id,
      to: this.#places.get(slots[1 - editedFrom]!)!,
      linked: present,
      inDatabase: stored,
      expired: epoch !== this.state.epoch || undefined,
    }
  }
}
