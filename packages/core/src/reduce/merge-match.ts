// The first half of a merge: which object does each draft stand for?
import type { Draft, MergePayload } from '../actions/action.js'
import { isRestricted } from '../actions/allow.js'
import { faultAt } from '../actions/paths.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { VarveError } from '../errors.js'
import { type Column, type Entity, entityNamed, type Relation, type Side } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { notInSession } from '../state/faults.js'
import {
  byCurrentKey,
  identityIn,
  isKnownMissing,
  keyIn,
  lookedUp,
  MISSING,
  sharedIdentity,
  sharedSpelling,
  uniqueOver,
} from '../state/identity.js'
import { describeObject, lookUpRef, resolveRef } from '../state/refs.js'
import { isExpired } from '../state/state.js'
import { blankCells, type Cell, isInSession, type Tracked } from '../state/tracked.js'
import type { Identity } from '../values/stored.js'
import { entityOf, writeCells } from './build.js'
import { agreesWith, doubtsAbout, inDoubt } from './merge-spellings.js'
import { unflushedBy } from './merge-unflushed.js'
import { requireMembers } from './relations.js'

export interface DraftMatch {
  readonly entity: Entity
  /** The draft's values as cells, at least those that identify it, with the foreign keys that its nesting gives. */
  readonly cells: Cell[]
  /** The object that it stands for, if that exists. */
  object: Tracked | undefined
  /** The first draft that stands for the same new object. */
  first: number
}

/** Whether all of a child's foreign keys follow from the nesting, not only those that are a part of its key. */
type InheritsAll = (child: Entity) => boolean

/** `read` has the objects that some drafts are known to stand for. */
export function readDrafts(
  editor: Editor,
  payload: MergePayload,
  inheritsAll: InheritsAll,
  read: ReadonlyMap<number, Tracked>,
): DraftMatch[] {
  const { objects } = payload
  const matches = objects.map((draft, first): DraftMatch => {
    const entity = entityOf(editor, draft)
    const cells = blankCells(entity)
    const object = read.get(first)
    if (object !== undefined) {
      for (const { index } of entity.key) cells[index] = object.values[index]
      return { entity, cells, object, first }
    }
    if (inheritsAll(entity)) writeCells(entity, cells, draft.values)
    else for (const column of entity.key) cells[column.index] = valueIn(draft, column)
    if (entity.version !== undefined) cells[entity.version.index] = valueIn(draft, entity.version)
    return { entity, cells, object: undefined, first }
  })
  if (payload.ref !== undefined) fixRoot(editor, payload, matches[0]!)
  const inherit = inheritance(editor, payload, matches, inheritsAll)
  for (let index = objects.length - 1; index >= 0; index--) inherit(index, 'fromTargets')
  for (let index = 0; index < objects.length; index++) inherit(index, 'toMembers')
  return matches
}

function valueIn({ values }: Draft, { name }: Column): Cell {
  return Object.hasOwn(values, name) ? values[name] : undefined
}

type Inherit = (index: number, way: 'fromTargets' | 'toMembers') => void

/** Copies parents' keys into the foreign keys that their nested children leave out. */
function inheritance(
  editor: Editor,
  { objects }: MergePayload,
  matches: readonly DraftMatch[],
  inheritsAll: InheritsAll,
): Inherit {
  const inherited = new Map<Entity, Relation[]>()
  const isInherited = ({ side: { foreignKey } }: Relation): boolean =>
    foreignKey !== undefined &&
    (inheritsAll(foreignKey.child) || foreignKey.columns.some((column) => column.isKey))
  return (index, way) => {
    const { links } = objects[index]!
    if (links === undefined) return
    const { entity, cells } = matches[index]!
    if (!inherited.has(entity)) inherited.set(entity, entity.relations.filter(isInherited))
    for (const { name, kind, side } of inherited.get(entity)!) {
      if ((kind === 'belongsTo') !== (way === 'fromTargets') || !Object.hasOwn(links, name)) continue
      for (const target of [links[name] ?? []].flat()) {
        if (typeof target === 'string' && way === 'toMembers') continue
        const other =
          typeof target === 'number' ? matches[target]!.cells : resolveRef(editor.state, target).values
        const [parent, child] = way === 'fromTargets' ? [other, cells] : [cells, other]
        side.foreignKey!.columns.forEach(
          (column, at) => (child[column.index] ??= parent[side.owner.key[at]!.index]),
        )
      }
    }
  }
}

/** A handle on an existing object is the target, whatever the data says. */
function fixRoot(editor: Editor, payload: MergePayload, root: DraftMatch): void {
  const object = lookUpRef(editor.state, payload.ref!)
  if (object === undefined) return
  if (!isInSession(object)) throw notInSession(object, 'merge onto')
  const { entity, cells } = root
  const isRespelt =
    identityIn(object.values, entity.key) !== undefined &&
    agreesWith(editor.state, entity, entity.key, cells, object.values)
  for (const column of root.entity.key) {
    if (
      !isRespelt &&
      root.cells[column.index] !== undefined &&
      identityIn(root.cells, [column]) !== identityIn(object.values, [column])
    ) {
      const problem = `the data has another key than ${describeObject(object)}, onto which it is merged.`
      const fault = faultAt(payload, 0, { code: 'merge-conflict', entity, attribute: column.name, problem })
      throw inDoubt(fault, doubtsAbout(editor.state, entity, cells, object.values))
    }
    root.cells[column.index] = object.values[column.index]
  }
  root.object = object
}

/** Stands for an object that the database must be asked about. */
const UNKNOWN = Symbol('unknown')

type Found = Tracked | undefined | typeof UNKNOWN

/** Matches every draft, or asks for all the rows and collections that it takes to do so. */
export function matchDrafts(
  editor: Editor,
  payload: MergePayload,
  read: ReadonlyMap<number, Tracked>,
): DraftMatch[] {
  const uniques = uniquesToMatchBy(editor, payload)
  const inheritsAll = (child: Entity): boolean => uniques.has(child)
  const matches = readDrafts(editor, payload, inheritsAll, read)
  const finder = new Finder(editor)
  if (uniques.size > 0) {
    // A draft that is found by a unique value learns its key, which may complete the keys of the drafts around it.
    const inherit = inheritance(editor, payload, matches, inheritsAll)
    const match = (index: number): void =>
      matchByUnique(finder, payload, index, matches[index]!, uniques.get(matches[index]!.entity))
    for (let index = matches.length - 1; index >= 0; index--) {
      inherit(index, 'fromTargets')
      match(index)
    }
    for (let index = 0; index < matches.length; index++) {
      match(index)
      inherit(index, 'toMembers')
    }
  }
  matches.forEach((match, index) => {
    const { entity, cells } = match
    const { links, linkOnly, sameAs } = payload.objects[index]!
    if (match.object !== undefined && !isInSession(match.object)) return
    if (match.object !== undefined && isExpired(editor.state, match.object)) editor.needs.row(match.object)
    const found = match.object ?? finder.byKey(entity, cells)
    if (found === undefined) {
      match.first =
        sameAs === undefined || (read.has(sameAs) && !isInSession(read.get(sameAs)!))
          ? finder.firstCopy(index, match, [uniques.get(entity) ?? entity.key, entity.key])
          : matches[sameAs]!.first
      return
    }
    if (found !== UNKNOWN) match.object = found
    for (const name in links) {
      const { kind, side } = entity.fields.get(name) as Relation
      if (kind !== 'belongsTo') askForMembers(editor, found, cells, side)
    }
    // A link to it may not displace the object that it has, and this way the merge can say so before the flush.
    if (linkOnly)
      for (const side of entity.sides)
        if (side.relation?.kind === 'hasOne') askForMembers(editor, found, cells, side)
  })
  return matches
}

function askForMembers(
  editor: Editor,
  owner: Tracked | typeof UNKNOWN,
  cells: readonly Cell[],
  side: Side,
): void {
  if (owner === UNKNOWN) editor.needs.members(side, keyIn(cells, side.owner.key))
  else requireMembers(editor, owner, side)
}

function matchByUnique(
  finder: Finder,
  payload: MergePayload,
  index: number,
  match: DraftMatch,
  unique: readonly Column[] | undefined,
): void {
  const { entity, cells } = match
  const found =
    unique === undefined || match.object !== undefined ? undefined : finder.byUnique(entity, unique, cells)
  if (found === undefined || found === UNKNOWN) return
  const keyOf = (held: readonly Cell[]): Identity | undefined =>
    sharedIdentity(finder.editor.state, entity, entity.key, held)
  if (keyOf(cells) !== undefined && keyOf(cells) !== keyOf(found.values)) {
    const attribute = unique![0]!.name
    const owner = isRestricted(payload) ? `a stored ${entity.name}` : describeObject(found)
    const problem = `its ${attribute} is that of ${owner}, but its key is another.`
    const fault = faultAt(payload, index, { code: 'merge-conflict', entity, attribute, problem })
    throw inDoubt(fault, doubtsAbout(finder.editor.state, entity, cells, found.values))
  }
  match.object = found
  for (const { index: at } of entity.key) cells[at] = found.values[at]
}

function uniquesToMatchBy(editor: Editor, { by }: MergePayload): Map<Entity, readonly Column[]> {
  const uniques = new Map<Entity, readonly Column[]>()
  for (const [name, attributes] of Object.entries(by ?? {})) {
    const entity = entityNamed(editor.state.model, name)
    const columns = uniqueOver(entity, attributes)
    if (columns === undefined) {
      const message = `Cannot merge ${name} by (${attributes.join(', ')}): the schema has no unique constraint over exactly these. Declare one with unique().`
      throw new VarveError('invalid-option', message, { entity: name })
    }
    if (columns !== entity.key) uniques.set(entity, columns)
  }
  return uniques
}

class Finder {
  readonly #firstCopies = new Map<readonly Column[], Map<Identity, number>>()
  readonly #unflushed = new Map<readonly Column[], (identity: Identity) => Tracked | undefined>()

  constructor(readonly editor: Editor) {}

  byKey(entity: Entity, cells: readonly Cell[]): Found {
    const { state, needs } = this.editor
    const identity = identityIn(cells, entity.key)
    if (identity === undefined) return undefined
    const current = byCurrentKey(state, entity, identity)
    if (current !== undefined && current.state !== 'stub') {
      if (isExpired(state, current)) needs.row(current)
      return current
    }
    if (isKnownMissing(state, entity, identity)) return undefined
    needs.rowByKey(entity, entity.key, keyIn(cells, entity.key))
    return UNKNOWN
  }

  byUnique(entity: Entity, unique: readonly Column[], cells: readonly Cell[]): Found {
    const { state, needs } = this.editor
    const identity = identityIn(cells, unique)
    if (identity === undefined) return undefined
    if (!this.#unflushed.has(unique)) this.#unflushed.set(unique, unflushedBy(this.editor, entity, unique))
    const shared = sharedSpelling(state, entity, unique, identity)
    const unflushed = this.#unflushed.get(unique)!
    const edited = unflushed(identity) ?? unflushed(shared)
    if (edited !== undefined && !isExpired(state, edited)) return edited
    const slot = lookedUp(state, entity, unique, identity)
    const known = edited ?? (slot === undefined || slot === MISSING ? undefined : state.objects.get(slot))
    if (known?.state === 'persistent') {
      if (isExpired(state, known)) needs.row(known)
      return sharedIdentity(state, entity, unique, known.values) === shared ? known : undefined
    }
    if (slot === MISSING) return undefined
    needs.rowByKey(entity, unique, keyIn(cells, unique))
    return UNKNOWN
  }

  firstCopy(index: number, { entity, cells }: DraftMatch, uniques: readonly (readonly Column[])[]): number {
    let first = index
    for (const columns of uniques) {
      const identity = sharedIdentity(this.editor.state, entity, columns, cells)
      if (identity === undefined) continue
      const seen = this.#firstCopies.get(columns) ?? new Map<Identity, number>()
      first = Math.min(first, seen.get(identity) ?? first)
      this.#firstCopies.set(columns, seen.set(identity, first))
    }
    return first
  }
}

keepHiddenClass(new Finder({} as Editor))
