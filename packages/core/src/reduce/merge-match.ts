// The first half of a merge: which object does each draft stand for?
import { type Draft, type DraftValues, type MergePayload, targetsIn } from '../actions/action.js'
import { isRestricted } from '../actions/allow.js'
import { faultAt } from '../actions/paths.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { VarveError } from '../errors.js'
import { identityOfKey } from '../schema/keys.js'
import type { Column, Entity, Relation, Side } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { notInSession } from '../state/faults.js'
import {
  byCurrentKey,
  identityIn,
  isKnownMissing,
  isSettled,
  keyIn,
  lookedUp,
  MISSING,
  sharedIdentity,
  sharedSpelling,
} from '../state/identity.js'
import { isHandedDown } from '../state/references.js'
import { describeObject, lookUpRef, resolveRef } from '../state/refs.js'
import { isExpired } from '../state/state.js'
import { blankCells, type Cell, isInSession, type Tracked } from '../state/tracked.js'
import { isLeftOut, uniqueOver, uniquesOver } from '../state/uniques.js'
import type { Identity, KeyValues } from '../values/stored.js'
import { entityOf, writeCells } from './build.js'
import { agreesWith, doubtsAbout, inDoubt } from './merge-spellings.js'
import { unflushedBy } from './merge-unflushed.js'
import { requireMembers } from './relations.js'
import { fillScope } from './scope.js'

/** The children whose foreign keys all follow from the nesting, not only those that are a part of their key. */
type InheritingAll = Pick<ReadonlySet<Entity>, 'has'>

export class DraftMatch {
  /** The object that it stands for, if that exists. */
  object: Tracked | undefined = undefined
  #cells: Cell[] | undefined = undefined

  constructor(
    readonly entity: Entity,
    private readonly values: DraftValues,
    private readonly hasAllCells: boolean,
    /** The first draft that stands for the same new object. */
    public first: number,
  ) {}

  /**
   * The draft's values as cells, at least those that identify it, with the foreign keys that its nesting gives. Most
   * drafts are found by a key of one column, and never need them.
   */
  get cells(): Cell[] {
    if (this.#cells !== undefined) return this.#cells
    const { entity, values } = this
    const cells = (this.#cells = blankCells(entity))
    if (this.hasAllCells) return writeCells(entity, cells, values)
    for (const column of entity.key) cells[column.index] = valueIn(values, column)
    for (const columns of entity.referenced)
      for (const column of columns) cells[column.index] = valueIn(values, column)
    if (entity.version !== undefined) cells[entity.version.index] = valueIn(values, entity.version)
    return cells
  }

  /** Its primary key. A part that is not given is undefined. */
  get key(): Cell[] {
    const { key } = this.entity
    return this.#cells === undefined && key.length === 1
      ? [valueIn(this.values, key[0]!)]
      : (keyIn(this.cells, key) as Cell[])
  }
}

function valueIn(values: DraftValues, { name }: Column): Cell {
  return Object.hasOwn(values, name) ? values[name] : undefined
}

/** `read` has the objects that some drafts are known to stand for. */
export function readDrafts(
  editor: Editor,
  payload: MergePayload,
  inheriting: InheritingAll,
  read: ReadonlyMap<number, Tracked>,
): DraftMatch[] {
  const { objects } = payload
  const matches: DraftMatch[] = []
  let [entity, hasAllCells, inherits] = [undefined as Entity | undefined, false, false]
  for (let index = 0; index < objects.length; index++) {
    const draft = objects[index]!
    if (draft.entity !== entity?.name) {
      entity = entityOf(editor, draft)
      hasAllCells = inheriting.has(entity)
      inherits ||= hasInheritedLinks(entity, inheriting)
    }
    matches.push(new DraftMatch(entity, draft.values, hasAllCells, index))
  }
  for (const [index, object] of read) {
    const match = (matches[index] = new DraftMatch(matches[index]!.entity, {}, false, index))
    for (const column of match.entity.key) match.cells[column.index] = object.values[column.index]
    match.object = object
  }
  if (payload.ref !== undefined) fixRoot(editor, payload, matches[0]!)
  if (editor.state.model.isScoped)
    for (const match of matches) fillScope(editor.state, match.entity, match.cells, true)
  if (!inherits) return matches
  const inherit = inheritance(editor, payload, matches, inheriting)
  for (let index = objects.length - 1; index >= 0; index--) inherit(index, 'fromTargets')
  for (let index = 0; index < objects.length; index++) inherit(index, 'toMembers')
  return matches
}

function isInherited({ side: { foreignKey } }: Relation, inheriting: InheritingAll): boolean {
  return (
    foreignKey !== undefined && (inheriting.has(foreignKey.child) || foreignKey.columns.some(isHandedDown))
  )
}

function hasInheritedLinks({ relations }: Entity, inheriting: InheritingAll): boolean {
  for (const relation of relations) if (isInherited(relation, inheriting)) return true
  return false
}

type Inherit = (index: number, way: 'fromTargets' | 'toMembers') => void

/** Copies parents' keys into the foreign keys that their nested children leave out. */
function inheritance(
  editor: Editor,
  { objects, load }: MergePayload,
  matches: readonly DraftMatch[],
  inheriting: InheritingAll,
): Inherit {
  return (index, way) => {
    const { links } = objects[index]!
    if (links === undefined) return
    const { entity, cells } = matches[index]!
    for (const relation of entity.relations) {
      const { name, kind, side } = relation
      if ((kind === 'belongsTo') !== (way === 'fromTargets') || !Object.hasOwn(links, name)) continue
      for (const target of isInherited(relation, inheriting) ? targetsIn(links[name]!) : []) {
        if (typeof target === 'string' && way === 'toMembers') continue
        const other =
          typeof target === 'number' ? matches[target]!.cells : resolveRef(editor.state, target).values
        const [parent, child] = way === 'fromTargets' ? [other, cells] : [cells, other]
        // The data need not give a unique key, and may change it. Stored children have the one that the object has.
        const identity = side.references === side.owner.key ? undefined : identityIn(parent, side.owner.key)
        const held =
          identity === undefined ? undefined : byCurrentKey(editor.state, side.owner, identity)?.values
        const [first, second] = load === false ? [parent, held] : [held, parent]
        side.references.forEach(
          ({ index: from }, at) =>
            (child[side.foreignKey!.columns[at]!.index] ??= first?.[from] ?? second?.[from]),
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
  const matches = readDrafts(editor, payload, uniques, read)
  const finder = new Finder(editor)
  if (uniques.size > 0) {
    // A draft that is found by a unique value learns its key, which may complete the keys of the drafts around it.
    const inherit = inheritance(editor, payload, matches, uniques)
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
  for (let index = 0; index < matches.length; index++) {
    const match = matches[index]!
    const draft = payload.objects[index]!
    if (matchByKey(finder, match, draft)) continue
    const { entity } = match
    const { sameAs } = draft
    match.first =
      sameAs === undefined || (read.has(sameAs) && !isInSession(read.get(sameAs)!))
        ? finder.firstCopy(index, match, [uniques.get(entity) ?? entity.key, entity.key])
        : matches[sameAs]!.first
  }
  return matches
}

/** Finds a draft's object or asks for its row, and for the collections that the merge needs. Returns false if it is new. */
function matchByKey(finder: Finder, match: DraftMatch, { links, linkOnly }: Draft): boolean {
  const { editor } = finder
  const { entity, object } = match
  if (object !== undefined && !isInSession(object)) return true
  if (object !== undefined && isExpired(editor.state, object)) editor.needs.row(object)
  const found = object ?? finder.byKey(entity, match.key)
  if (found === undefined) return false
  if (found !== UNKNOWN) match.object = found
  for (const name in links) {
    const { kind, side } = entity.fields.get(name) as Relation
    if (kind !== 'belongsTo') askForMembers(editor, found, match, side)
  }
  // A link to it may not displace the object that it has, and this way the merge can say so before the flush.
  if (linkOnly)
    for (const side of entity.sides)
      if (side.relation?.kind === 'hasOne') askForMembers(editor, found, match, side)
  return true
}

function askForMembers(editor: Editor, owner: Tracked | typeof UNKNOWN, match: DraftMatch, side: Side): void {
  if (owner === UNKNOWN) editor.needs.membersByKey(side, match.key as KeyValues)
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
    const entity = editor.state.model.entityNamed(name)
    const columns = uniqueOver(entity, attributes)
    if (columns === undefined) {
      const message = `Cannot merge ${name} by (${attributes.join(', ')}): the schema has no unique constraint over exactly these. Declare one with unique().`
      throw new VarveError('invalid-option', message, { entity: name })
    }
    if (columns !== entity.key && uniquesOver(entity, attributes).length > 1) {
      const message = `Cannot merge ${name} by (${attributes.join(', ')}): several partial unique constraints are over these, so a value may name several rows. Find the row, and merge by its key.`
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

  byKey(entity: Entity, key: readonly Cell[]): Found {
    const { state, needs } = this.editor
    if (!key.every(isSettled)) return undefined
    const identity = identityOfKey(entity.key, key)
    const current = byCurrentKey(state, entity, identity)
    if (current !== undefined && current.state !== 'stub') {
      if (isExpired(state, current)) needs.row(current)
      return current
    }
    if (isKnownMissing(state, entity, identity)) return undefined
    needs.rowByKey(entity, entity.key, key)
    return UNKNOWN
  }

  byUnique(entity: Entity, unique: readonly Column[], cells: readonly Cell[]): Found {
    const { state, needs } = this.editor
    const identity = identityIn(cells, unique)
    if (identity === undefined || isLeftOut(entity, unique, cells)) return undefined
    if (!this.#unflushed.has(unique)) this.#unflushed.set(unique, unflushedBy(this.editor, entity, unique))
    const shared = sharedSpelling(state, entity, unique, identity)
    const unflushed = this.#unflushed.get(unique)!
    const edited = unflushed(identity) ?? unflushed(shared)
    if (edited !== undefined && !isExpired(state, edited)) return edited
    const slot = lookedUp(state, entity, unique, identity)
    const known = edited ?? (slot === undefined || slot === MISSING ? undefined : state.objects.get(slot))
    if (known?.state === 'persistent') {
      if (isExpired(state, known)) needs.row(known)
      if (isLeftOut(entity, unique, known.values)) return undefined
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
      if (identity === undefined || isLeftOut(entity, columns, cells)) continue
      const seen = this.#firstCopies.get(columns) ?? new Map<Identity, number>()
      first = Math.min(first, seen.get(identity) ?? first)
      this.#firstCopies.set(columns, seen.set(identity, first))
    }
    return first
  }
}

keepHiddenClass([new Finder({} as Editor), new DraftMatch({} as Entity, {}, false, 0)])
