// The first half of a merge: which object does each draft stand for?
import type { MergePayload } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import { keepSpecimen } from '../collections/specimens.js'
import { VarveError } from '../errors.js'
import { type Column, type Entity, entityNamed, type Relation } from '../schema/model.js'
import { touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { notInSession } from '../state/faults.js'
import {
  bearerOf,
  identityIn,
  isKnownMissing,
  keyIn,
  lookupName,
  MISSING,
  uniqueOver,
} from '../state/identity.js'
import { describeObject, lookUpRef, resolveRef } from '../state/refs.js'
import { isExpired } from '../state/state.js'
import { blankCells, type Cell, isInSession, type Tracked } from '../state/tracked.js'
import type { Identity } from '../values/stored.js'
import { entityOf, writeCells } from './build.js'
import { requireMembers } from './relations.js'

export interface Match {
  readonly entity: Entity
  /** The draft's values as cells, with the foreign keys that its nesting gives. */
  readonly cells: Cell[]
  /** The object that it stands for, if that exists. */
  object: Tracked | undefined
  /** The first draft that stands for the same new object. */
  first: number
}

/** Reads the drafts. A foreign key is inherited from the nesting where it is a part of the key, or `inheritsAll`. */
export function readDrafts(
  editor: Editor,
  payload: MergePayload,
  inheritsAll: (child: Entity) => boolean,
): Match[] {
  const { objects } = payload
  const matches = objects.map((draft, first): Match => {
    const entity = entityOf(editor, draft)
    return { entity, cells: writeCells(entity, blankCells(entity), draft.values), object: undefined, first }
  })
  if (payload.ref !== undefined) fixRoot(editor, payload, matches[0]!)
  const inherit = (index: number, fromTarget: boolean): void => {
    const { links } = objects[index]!
    const { entity, cells } = matches[index]!
    for (const name in links) {
      const { kind, side } = entity.fields.get(name) as Relation
      const { foreignKey } = side
      if (foreignKey === undefined || (kind === 'belongsTo') !== fromTarget) continue
      if (!inheritsAll(foreignKey.child) && !foreignKey.columns.some((column) => column.isKey)) continue
      for (const target of [links[name] ?? []].flat()) {
        if (typeof target === 'string' && !fromTarget) continue
        const other =
          typeof target === 'number' ? matches[target]!.cells : resolveRef(editor.state, target).values
        const [parent, child] = fromTarget ? [other, cells] : [cells, other]
        foreignKey.columns.forEach(
          (column, at) => (child[column.index] ??= parent[foreignKey.parent.key[at]!.index]),
        )
      }
    }
  }
  for (let index = objects.length - 1; index >= 0; index--)
    if (objects[index]!.links !== undefined) inherit(index, true)
  for (let index = 0; index < objects.length; index++)
    if (objects[index]!.links !== undefined) inherit(index, false)
  return matches
}

/** A handle on an existing object is the target, whatever the data says. */
function fixRoot(editor: Editor, payload: MergePayload, root: Match): void {
  const object = lookUpRef(editor.state, payload.ref!)
  if (object === undefined) return
  if (!isInSession(object)) throw notInSession(object, 'merge onto')
  for (const column of root.entity.key) {
    if (
      root.cells[column.index] !== undefined &&
      identityIn(root.cells, [column]) !== identityIn(object.values, [column])
    ) {
      const problem = `the data has another key than ${describeObject(object)}, onto which it is merged.`
      throw faultAt(payload, 0, {
        code: 'merge-conflict',
        entity: root.entity,
        attribute: column.name,
        problem,
      })
    }
    root.cells[column.index] = object.values[column.index]
  }
  root.object = object
}

/** Stands for an object that the database must be asked about. */
const UNKNOWN = Symbol('unknown')

/** Matches every draft, or asks for all the rows and collections that it takes to do so. */
export function matchDrafts(editor: Editor, payload: MergePayload): Match[] {
  const uniques = uniquesToMatchBy(editor, payload)
  const matches = readDrafts(editor, payload, (child) => uniques.has(child))
  const finder = new Finder(editor)
  matches.forEach((match, index) => {
    const { entity, cells } = match
    const unique = uniques.get(entity)
    let found: Tracked | undefined | typeof UNKNOWN = match.object
    if (match.object !== undefined && isExpired(editor.state, match.object)) editor.needs.row(match.object)
    if (found === undefined && unique !== undefined) found = finder.byUnique(entity, unique, cells)
    if (found !== undefined && found !== UNKNOWN && match.object === undefined) {
      const identity = identityIn(cells, entity.key)
      if (identity !== undefined && identity !== identityIn(found.values, entity.key)) {
        const problem = `its ${unique![0]!.name} is that of ${describeObject(found)}, but its key is another.`
        throw faultAt(payload, index, {
          code: 'merge-conflict',
          entity,
          attribute: unique![0]!.name,
          problem,
        })
      }
    }
    if (found === undefined || found === UNKNOWN) {
      const byKey = finder.byKey(entity, cells)
      found ??= byKey
    }
    if (found === undefined)
      match.first = finder.firstCopy(index, cells, unique === undefined ? [entity.key] : [unique, entity.key])
    else if (found !== UNKNOWN) match.object = found
    const { links } = payload.objects[index]!
    for (const name in links) {
      const { kind, side } = entity.fields.get(name) as Relation
      if (kind === 'belongsTo' || found === undefined) continue
      if (found !== UNKNOWN) requireMembers(editor, found, side)
      else if (identityIn(cells, entity.key) !== undefined)
        editor.needs.members(side, keyIn(cells, entity.key))
    }
  })
  return matches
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
  readonly #edited = new Map<readonly Column[], Map<Identity | undefined, Tracked>>()

  constructor(private readonly editor: Editor) {}

  byKey(entity: Entity, cells: readonly Cell[]): Tracked | undefined | typeof UNKNOWN {
    const { state, needs } = this.editor
    const identity = identityIn(cells, entity.key)
    if (identity === undefined) return undefined
    const bearer = bearerOf(state, entity, identity)
    if (bearer !== undefined && bearer.state !== 'stub') {
      if (isExpired(state, bearer)) needs.row(bearer)
      return bearer
    }
    if (isKnownMissing(state, entity, identity)) return undefined
    needs.rowByKey(entity, entity.key, keyIn(cells, entity.key))
    return UNKNOWN
  }

  byUnique(
    entity: Entity,
    unique: readonly Column[],
    cells: readonly Cell[],
  ): Tracked | undefined | typeof UNKNOWN {
    const { state, needs } = this.editor
    const identity = identityIn(cells, unique)
    if (identity === undefined) return undefined
    const edited = this.#editedBy(entity, unique).get(identity)
    if (edited !== undefined && !isExpired(state, edited)) return edited
    const slot = state.lookups.get(lookupName(entity, unique, identity))
    const known = edited ?? (slot === undefined || slot === MISSING ? undefined : state.objects.get(slot))
    if (known?.state === 'persistent') {
      if (isExpired(state, known)) needs.row(known)
      return identityIn(known.values, unique) === identity ? known : undefined
    }
    if (slot === MISSING) return undefined
    needs.rowByKey(entity, unique, keyIn(cells, unique))
    return UNKNOWN
  }

  /** The database cannot answer for unflushed values. */
  #editedBy(entity: Entity, unique: readonly Column[]): Map<Identity | undefined, Tracked> {
    let edited = this.#edited.get(unique)
    if (edited === undefined) {
      const objects = touchedObjects(this.editor.state).filter(
        (object) => object.entity === entity && isInSession(object),
      )
      this.#edited.set(
        unique,
        (edited = new Map(objects.map((object) => [identityIn(object.values, unique), object]))),
      )
    }
    return edited
  }

  firstCopy(index: number, cells: readonly Cell[], uniques: readonly (readonly Column[])[]): number {
    let first = index
    for (const columns of uniques) {
      const identity = identityIn(cells, columns)
      if (identity === undefined) continue
      const seen = this.#firstCopies.get(columns) ?? new Map<Identity, number>()
      first = Math.min(first, seen.get(identity) ?? first)
      this.#firstCopies.set(columns, seen.set(identity, first))
    }
    return first
  }
}

keepSpecimen(new Finder({} as Editor))
