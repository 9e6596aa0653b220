// Turns the drafts of an action into objects.
import type { Draft, DraftValues, Graph, Target } from '../actions/action.js'
import { ANONYMOUS_TOKEN } from '../actions/handles.js'
import { faultAt } from '../actions/paths.js'
import { quoteName, VarveError } from '../errors.js'
import type { Column, Entity, Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { pointByColumns } from '../state/foreign-keys.js'
import { isCallerRef, resolveRef } from '../state/refs.js'
import { blankCells, type Cell, type Origin } from '../state/tracked.js'
import { checkNotView, READ_ONLY } from '../state/views.js'
import { isAtomic } from '../values/atomic.js'
import { link } from './attach.js'
import { checkRecipeValues, setColumns } from './columns.js'
import { orderLists } from './ordered-lists.js'
import { assign } from './relations.js'
import { checkDraftInScope, fillScope } from './scope.js'
import { fillSubtype } from './subtypes.js'

export function entityOf(editor: Editor, draft: Draft): Entity {
  return editor.state.model.entityByName.get(draft.entity)!
}

export function newOrigin(editor: Editor, ref: string): Origin {
  if (isCallerRef(ref) && editor.state.names.get(ref) === undefined) return { ref }
  const message = `The ref ${quoteName(ref)} already names an object. A new one needs a new ref(), and an action that creates objects can be applied only once. To change the object, use update or merge.`
  throw new VarveError('duplicate-ref', message)
}

/** A session that starts with an action is named after it, so that a replay of its actions has the same name. */
export function nameLineage({ before, owner }: Editor, { origin }: Graph): void {
  if (before.slotCount === 0 && origin !== undefined && ANONYMOUS_TOKEN.test(origin))
    owner.lineage.name ??= origin
}

export function writeCells(entity: Entity, cells: Cell[], values: DraftValues | undefined): Cell[] {
  for (const name in values) cells[(entity.fields.get(name) as Column).index] = values[name]
  return cells
}

/** Makes a transient object of a draft. Its links, and those that its columns give, come later. */
export function instantiate(
  editor: Editor,
  graph: Graph,
  index: number,
  origin: Origin,
  values = graph.objects[index]!.values,
): number {
  const draft = graph.objects[index]!
  const entity = entityOf(editor, draft)
  if (entity.isView)
    throw faultAt(graph, index, { code: 'not-allowed', entity, problem: `it is ${READ_ONLY}` })
  const cells = writeCells(entity, writeCells(entity, blankCells(entity), draft.defaults), values)
  if (entity.scope.length > 0) {
    checkDraftInScope(editor.state, graph, index, values)
    fillScope(editor.state, entity, cells)
  }
  if (entity.discriminator !== undefined) fillSubtype(editor.state, graph, index, values, cells, true)
  for (const column of entity.columns) {
    const cell = cells[column.index]
    if (cell === undefined) cells[column.index] = startValue(graph, index, entity, column)
    else if (column.readOnly) cells[column.index] = undefined
    else if (isAtomic(cell) && cell.$varve === 'increment') {
      throw faultAt(graph, index, {
        code: 'invalid-value',
        entity,
        attribute: column.name,
        problem: 'a new object has no value to increment.',
      })
    }
  }
  const object = editor.createTransient(entity, cells)
  object.origin = origin
  object.ordinal = index
  if (draft.defaults !== undefined) (origin.defaults ??= [])[index] = draft.defaults
  object.ownsValues = true
  return object.slot
}

function startValue(graph: Graph, index: number, entity: Entity, column: Column): Cell {
  if (column.orders !== undefined) return undefined
  if (column.constantDefault !== undefined) return column.constantDefault
  if (column.databaseDefault) return undefined
  if (column.nullable) return null
  // A link may still give it. If none does, the planner says so.
  if (column.foreignKeys.length > 0) return undefined
  throw faultAt(graph, index, {
    code: 'missing-value',
    entity,
    attribute: column.name,
    problem: 'a new object needs a value for it.',
  })
}

/** Links a new object to the parents that its columns name, unless a relation gave it one. */
export function linkByColumns(editor: Editor, slot: number): void {
  for (const foreignKey of editor.get(slot).entity.foreignKeys) {
    if (editor.get(slot).values[foreignKey.cell] === undefined) pointByColumns(editor, slot, foreignKey)
  }
}

export function slotsOfTargets(
  editor: Editor,
  targets: Target | readonly Target[] | null,
  slots: readonly number[],
): number[] {
  if (targets === null) return []
  if (typeof targets !== 'object') return [slotOfTarget(editor, targets, slots)]
  const found = new Array<number>(targets.length)
  for (let at = 0; at < targets.length; at++) found[at] = slotOfTarget(editor, targets[at]!, slots)
  return found
}

function slotOfTarget(editor: Editor, target: Target, slots: readonly number[]): number {
  return typeof target === 'number' ? slots[target]! : resolveRef(editor.state, target).slot
}

/** Creates and links the objects of a graph, and returns their slots. With `first`, the first draft patches that object. */
export function build(
  editor: Editor,
  graph: Graph & Pick<Origin, 'upserts'> & { readonly was?: DraftValues },
  first?: number,
): number[] {
  const { objects, was, upserts } = graph
  nameLineage(editor, graph)
  if (first !== undefined) checkNotView(editor.get(first).entity)
  if (was !== undefined) checkRecipeValues(editor.get(first!), was)
  const firstNew = first === undefined ? 0 : 1
  const slots = first === undefined ? [] : [first]
  if (first !== undefined) patchColumns(editor, first, objects[0]!.values)
  if (objects.length > firstNew) {
    const origin = newOrigin(editor, graph.origin!)
    if (upserts !== undefined) origin.upserts = upserts
    for (let index = firstNew; index < objects.length; index++)
      slots.push(instantiate(editor, graph, index, origin))
    editor.name(origin.ref, slots.length === 1 ? slots[0]! : slots)
  }
  // From the last to the first, so that a patched object takes in its new members when those are whole.
  for (let index = objects.length - 1; index >= 0; index--)
    assignLinks(editor, objects, slots, index, upserts?.[index] !== undefined)
  for (let index = firstNew; index < slots.length; index++) linkByColumns(editor, slots[index]!)
  orderLists(editor, graph, slots, slotsOfTargets)
  return slots
}

/** A column that each write would set keeps the value that a patch gives it, even the one that it has. */
function patchColumns(editor: Editor, slot: number, values: DraftValues): void {
  setColumns(editor, slot, values)
  const { entity, stored } = editor.get(slot)
  for (const column of entity.onWrite)
    if (stored !== undefined && Object.hasOwn(values, column.name)) editor.force(slot, column)
}

/** The row of an upsert keeps the members that it has. */
function assignLinks(
  editor: Editor,
  objects: readonly Draft[],
  slots: readonly number[],
  index: number,
  isUpsert: boolean,
): void {
  const { links } = objects[index]!
  for (const name in links) {
    const relation = editor.get(slots[index]!).entity.fields.get(name) as Relation
    const targets = slotsOfTargets(editor, links[name]!, slots)
    if (isUpsert && relation.toMany)
      for (const target of targets) link(editor, slots[index]!, relation, target)
    else assign(editor, slots[index]!, relation, targets)
  }
}
