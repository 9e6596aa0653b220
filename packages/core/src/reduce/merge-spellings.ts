// The database may hold `ADA` to be the key `Ada`. A value that only finds a row does not rename it.
import type { DraftValues } from '../actions/action.js'
import type { Column, Entity } from '../schema/model.js'
import { sharedIdentity } from '../state/identity.js'
import type { State } from '../state/state.js'
import type { Cell } from '../state/tracked.js'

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
