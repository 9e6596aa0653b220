// The database may hold `ADA` to be the key `Ada`. A value that only finds a row does not rename it.
import type { DraftValues, MergePayload } from '../actions/action.js'
import type { Column, Entity, ForeignKey, Relation } from '../schema/model.js'
import { type Doubt, doubtsBetween } from '../state/doubts.js'
import type { Editor } from '../state/editor.js'
import { sharedIdentity } from '../state/identity.js'
import { isToPrimaryKey } from '../state/references.js'
import type { State } from '../state/state.js'
import type { Cell } from '../state/tracked.js'
import { isParsedText, likenessOf } from '../values/likeness.js'
import { slotsOfTargets } from './build.js'

const doubtsOfRefusals = new WeakMap<object, readonly Doubt[]>()

/** Marks a refusal as one that may not stand once the database has compared some keys. */
export function inDoubt<E>(refusal: E, doubts: readonly Doubt[]): E {
  doubtsOfRefusals.set(refusal as object, doubts)
  return refusal
}

export function doubtsBehind(refusal: unknown): readonly Doubt[] {
  return doubtsOfRefusals.get(refusal as object) ?? []
}

/** Whether the parts of a key that `given` has may be those of `held`, in a spelling that is not known yet. */
export function doubtsAbout(
  state: State,
  entity: Entity,
  given: readonly Cell[],
  held: readonly Cell[],
): Doubt[] {
  const cells = held.slice()
  for (const { index } of entity.key) cells[index] = given[index] ?? held[index]
  // The database fails on text that its type cannot parse, which would be worse than the refusal.
  const mayBeMalformed = entity.key.some(
    ({ definition, index }) =>
      isParsedText(definition) &&
      typeof cells[index] === 'string' &&
      typeof held[index] === 'string' &&
      likenessOf(definition, cells[index]) !== likenessOf(definition, held[index]),
  )
  return mayBeMalformed ? [] : doubtsBetween(state, entity, held, cells)
}

/** Of all nested children at once, so that one statement settles them. `slots` has the object of each draft. */
export function doubtsOfNesting(
  editor: Editor,
  { objects }: MergePayload,
  slots: readonly number[],
): Doubt[] {
  return objects.flatMap(({ links = {} }, index) =>
    Object.entries(links).flatMap(([name, targets]) => {
      const own = editor.get(slots[index]!)
      const { kind, side } = own.entity.fields.get(name) as Relation
      const { foreignKey } = side
      if (foreignKey === undefined || !isToPrimaryKey(foreignKey)) return []
      const between = (child: number, parent: number): Doubt[] =>
        doubtsAbout(
          editor.state,
          side.owner,
          parentKeyIn(objects[child]!.values, foreignKey),
          editor.get(parent).values,
        )
      return kind === 'belongsTo'
        ? slotsOfTargets(editor, targets, slots).flatMap((parent) => between(index, parent))
        : [targets].flat().flatMap((child) => (typeof child === 'number' ? between(child, own.slot) : []))
    }),
  )
}

/** The key that a child's values give its parent, as cells of the parent. */
export function parentKeyIn(values: DraftValues, { columns, references }: ForeignKey): Cell[] {
  const given: Cell[] = []
  columns.forEach(({ name }, at) => {
    if (Object.hasOwn(values, name)) given[references[at]!.index] = values[name]
  })
  return given
}

/** Whether the parts of a key or a unique value that `given` has are those of `held`, in any known spelling. */
export function agreesWith(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  given: readonly Cell[],
  held: readonly Cell[],
): boolean {
  const cells = held.slice()
  for (const { index } of columns) cells[index] = given[index] ?? held[index]
  return sharedIdentity(state, entity, columns, cells) === sharedIdentity(state, entity, columns, held)
}

/** The values without `columns`, if those only spell what `held` has. */
export function withoutSpelling(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  values: DraftValues,
  held: readonly Cell[],
): DraftValues {
  if (state.spellings.size === 0 || sharedIdentity(state, entity, columns, held) === undefined) return values
  const given = entity.columns.map(({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined))
  if (columns.some(({ index }) => given[index] === null) || !agreesWith(state, entity, columns, given, held))
    return values
  return Object.fromEntries(
    Object.entries(values).filter(([name]) => !columns.some((column) => column.name === name)),
  )
}
