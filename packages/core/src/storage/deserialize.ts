import { at, expect, type Fields, fields, flag, list, text } from '../actions/shapes.js'
import { readStored, schemaMismatch } from '../actions/stored-format.js'
import { checkOptions, quoteName, VarveError } from '../errors.js'
import { type Entity, type Model, oppositeSide } from '../schema/model.js'
import { modelOf, type Schema } from '../schema/schema.js'
import { type SessionOptions, settingsFrom } from '../session/create.js'
import { type Session, sessionOf } from '../session/session.js'
import { Editor } from '../state/editor.js'
import { identityIn, lookupName, sharedSpelling } from '../state/identity.js'
import { addCandidate, editMembers, isLinked, isStoredMember } from '../state/members.js'
import { isPairEdited, putPair, slotsFrom, touchPair } from '../state/pairs.js'
import { remember, stubFor } from '../state/reference-index.js'
import { currentParent } from '../state/references.js'
import { fromOtherScope, isSameScope, mayBeOwnValue, parseScope, scopeIn } from '../state/scope.js'
import { emptyState, type Pair, type Settings, type State } from '../state/state.js'
import {
  type Cell,
  EXPIRED,
  hasEdits,
  isInSession,
  isKeyEdited,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import { uniqueOver } from '../state/uniques.js'
import { checkNotView, noteIfView } from '../state/views.js'
import { Mismatch } from '../values/stored.js'
import { fitEntity, type FittedEntity } from './fit-entity.js'
import { restoreObject } from './restore-object.js'
import { referenceName, SESSION } from './session-format.js'

/** In a ref such as `Book@12#7` the number was a slot, and no later object may get that one again. */
const SLOT_IN_REF = /^[^:#~/@]+@(\d{1,9})#/

/**
 * The session that `serialize` stored, from its text or the parsed value of that. It is in no transaction.
 * It throws `invalid-format` for damaged data, and `schema-mismatch` if the schema has changed in a way that matters.
 * The text names its own scope. For one that others may have edited, give the `scope` that it must have.
 *
 * @example
 * await db.commit(deserialize(schema, draft))
 */
export function deserialize<S extends Schema>(
  schema: S,
  json: string | object,
  options: Pick<SessionOptions, 'scope'> = {},
): Session<S> {
  const model = modelOf(schema)
  checkOptions('deserialize()', options, ['scope'])
  const scope = parseScope(model, options.scope, 'parse')
  return sessionOf(
    schema,
    readStored(json, SESSION, (content) => restore(model, content, scope)),
  )
}

function settingsOf(model: Model, options: unknown): Settings {
  try {
    return settingsFrom(model, fields(options), 'revive')
  } catch (error) {
    throw error instanceof VarveError ? new Mismatch(error.message.replace(/\.$/, '')) : error
  }
}

/** One that was stored without a scope takes the wanted one. */
function inScope(settings: Settings, scope: Settings['scope']): Settings {
  if (scope === undefined) return settings
  if (settings.scope === undefined || isSameScope(settings.scope, scope)) return { ...settings, scope }
  throw new VarveError('out-of-scope', 'The stored session has another scope than the one that it must have.')
}

function checkInScope({ settings }: State, { entity, state, stored }: Tracked): void {
  if (stored === undefined || state === 'stub' || settings.scope === undefined) return
  for (const own of scopeIn(settings, entity))
    if (!mayBeOwnValue(own, stored[own[0].index])) throw fromOtherScope(entity, own[0])
}

function restore(
  model: Model,
  { options, entities, objects, links, spellings = [] }: Fields,
  scope: Settings['scope'],
): State {
  const settings = at('options', () => settingsOf(model, options))
  const editor = new Editor(emptyState(model, inScope(settings, scope)))
  const fitted = new Map(
    Object.entries(at('entities', () => fields(entities))).map(([name, entity]) => [
      name,
      at(`entity ${quoteName(name)}`, () => fitEntity(model, name, entity)),
    ]),
  )
  const given = at('objects', () => list(objects, fields))
  const eachObject = <T>(work: (object: Fields, place: number) => T): T[] =>
    given.map((object, place) => at(`objects[${place}]`, () => work(object, place)))
  editor.state.slotCount = given.reduce((free, { ref }) => {
    const used = typeof ref === 'string' ? SLOT_IN_REF.exec(ref) : null
    return used === null ? free : Math.max(free, Number(used[1]) + 1)
  }, 0)

  const restored = eachObject((object) => {
    const entity = fitted.get(text(object['entity']))
    expect(entity !== undefined, 'an entity that the file describes', object['entity'])
    return restoreObject(editor, entity!, object)
  })
  for (const object of restored) checkInScope(editor.state, object)
  at('spellings', () => list(spellings, (spelling) => restoreSpelling(editor, fields(spelling))))
  const linker = new Linker(editor, restored)
  for (const object of restored) linker.indexPendingIdentity(object)
  eachObject((object, place) =>
    linker.parents(restored[place]!, fitted.get(object['entity'] as string)!, object),
  )
  at('links', () => list(links, (link, place) => at(`item ${place}`, () => linker.link(fields(link)))))
  eachObject(({ collections = {} }, place) => linker.collections(restored[place]!, fields(collections)))
  linker.finish()
  return editor.state
}

/** One of an entity or a constraint that is gone says nothing any more. */
function restoreSpelling(editor: Editor, { entity: name, by, from, to }: Fields): void {
  const { model, spellings } = editor.state
  const entity = model.entityByName.get(text(name))
  const columns = entity && (by === undefined ? entity.key : uniqueOver(entity, list(by, text)))
  if (entity === undefined || columns === undefined) return
  const place = lookupName(entity, columns, text(from))
  if (spellings.get(place) !== undefined || sharedSpelling(editor.state, entity, columns, text(to)) === from)
    throw new Mismatch('a spelling is listed twice, or leads back to itself')
  editor.assign({ spellings: spellings.set(place, text(to), editor.owner) })
}

/** Ties restored objects together. The editor owns them all, so they are changed in place. */
class Linker {
  /** The members that ordered lists have named. To add one again would send it last. */
  readonly #inOrder = new Set<string>()
  readonly #pairs: Pair[] = []

  constructor(
    private readonly editor: Editor,
    private readonly objects: readonly Tracked[],
  ) {}

  #objectAt(place: unknown, entity?: Entity): Tracked {
    const object = typeof place === 'number' ? this.objects[place] : undefined
    const fits = object !== undefined && (entity === undefined || object.entity === entity)
    expect(fits, `the place of ${entity === undefined ? 'an object' : `a ${entity.name}`}`, place)
    return object!
  }

  indexPendingIdentity(object: Tracked): void {
    for (const cells of ['stored', 'values'] as const) remember(this.editor, object, cells)
    if (object.state !== 'pending' && !(object.state === 'persistent' && isKeyEdited(object))) return
    if ((upsertedBy(object) ?? object.entity.key) !== object.entity.key) return
    object.pendingIdentity = identityIn(object.values, object.entity.key)
    if (object.pendingIdentity !== undefined)
      this.editor.setIndex('pendingIdentities', object.entity, object.pendingIdentity, object.slot)
  }

  parents(object: Tracked, fitted: FittedEntity, { rowParents = {}, parents = rowParents }: Fields): void {
    if (object.state === 'stub') return
    const [old, current] = [fields(rowParents), fields(parents)]
    for (const name of fitted.droppedReferences) {
      if (current[name] === (old[name] ?? null) || current[name] === old[name]) continue
      const problem = `an unflushed link of ${object.entity.name} uses the foreign key ${quoteName(name)}, which is gone`
      throw schemaMismatch(SESSION, problem, { entity: object.entity.name })
    }
    if (object.stored !== undefined) this.#fillParents(fitted, object.stored, old)
    this.#fillParents(fitted, object.values, current)
  }

  #fillParents({ entity, addedKeys }: FittedEntity, cells: Cell[], parents: Fields): void {
    const { editor } = this
    for (const foreignKey of entity.foreignKeys) {
      const { cell, columns, parent } = foreignKey
      const place = parents[referenceName(foreignKey)]
      if (!addedKeys.includes(foreignKey)) {
        cells[cell] = place === undefined || place === null ? place : this.#objectAt(place, parent).slot
        continue
      }
      const identity = identityIn(cells, columns)
      if (identity !== undefined)
        cells[cell] = (
          currentParent(editor.state, foreignKey, identity) ?? stubFor(editor, foreignKey, cells)
        ).slot
      else if (columns.some(({ index }) => cells[index] === null)) cells[cell] = null
    }
  }

  link({ from, collection, to, linked, inDatabase, expired = false }: Fields): void {
    const own = this.#objectAt(from)
    const end = own.entity.sides.find(({ id }) => id === text(collection))?.end
    const [present, stored] = [flag(linked), inDatabase === undefined ? undefined : flag(inDatabase)]
    if (end === undefined || end.side.member !== this.#objectAt(to).entity) {
      if (present === stored) return
      const problem = `an unflushed link of ${own.entity.name} uses the join table ${quoteName(collection)}, which is gone`
      throw schemaMismatch(SESSION, problem, { entity: own.entity.name })
    }
    const pair = {
      join: end.join,
      slots: slotsFrom(end, own.slot, this.#objectAt(to).slot),
      present,
      stored,
      editedFrom: end.position,
      epoch: flag(expired) ? EXPIRED : this.editor.state.epoch,
    }
    putPair(this.editor, pair)
    if (isPairEdited(pair)) touchPair(this.editor, pair)
    this.#pairs.push(pair)
  }

  collections(owner: Tracked, collections: Fields): void {
    const { editor } = this
    for (const side of owner.entity.allSides) {
      if (!Object.hasOwn(collections, side.id)) continue
      const { status, members = [], replacement } = fields(collections[side.id])
      expect(status === undefined || status === 'loaded' || status === 'expired', 'a status', status)
      for (const member of list(members, (place) => this.#objectAt(place, side.member))) {
        const belongs =
          isLinked(editor.state, owner.slot, side, member) ||
          isStoredMember(editor.state, owner.slot, side, member)
        if (!belongs) throw new Mismatch(`${side.id} lists an object that is not linked to it`)
        addCandidate(editor, owner.slot, side, member.slot)
        if (side.foreignKey?.position) this.#inOrder.add(`${owner.slot} ${side.index} ${member.slot}`)
      }
      const known = editMembers(editor, owner.slot, side)
      if (status !== undefined) known.loadedAt = status === 'loaded' ? editor.state.epoch : EXPIRED
      noteIfView(editor, owner.slot, side)
      if (replacement === undefined) continue
      expect(side.foreignKey !== undefined, 'no replacement in a many-to-many', replacement)
      known.displacedBy = this.#objectAt(replacement, side.member).slot
      editor.touch(owner.slot)
    }
  }

  /** An object in the session is in the collections that its links name, also in those that the schema has gained. */
  finish(): void {
    const { editor } = this
    for (const object of this.objects) {
      if (!hasEdits(object)) object.values = object.stored!
      if (object.marked || hasEdits(object)) checkNotView(object.entity)
      noteIfView(editor, object.slot)
      if (object.marked || hasEdits(object)) editor.touch(object.slot)
      if (!isInSession(object) && object.state !== 'transient') continue
      for (const key of object.entity.foreignKeys) {
        for (const parent of new Set([parentIn(object.values, key), parentIn(object.stored, key)]))
          if (
            parent !== undefined &&
            !(key.position && this.#inOrder.has(`${parent} ${key.side.index} ${object.slot}`))
          )
            addCandidate(editor, parent, key.side, object.slot)
      }
    }
    for (const { join, slots } of this.#pairs) {
      for (const end of join.ends) {
        const [own, other] = [slots[end.position], slots[1 - end.position]!]
        if (isInSession(editor.get(own))) addCandidate(editor, other, oppositeSide(end), own)
      }
    }
  }
}
