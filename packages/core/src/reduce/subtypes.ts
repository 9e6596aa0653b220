// What an action may say of an object whose entity has subtypes.
import type { DraftValues, Graph } from '../actions/action.js'
import { type Fault, faultAt } from '../actions/paths.js'
import { suggest } from '../errors.js'
import { describeSome } from '../schema/compile-subtypes.js'
import type { Column, Entity, Subtype } from '../schema/model.js'
import type { State } from '../state/state.js'
import { FIXED_SUBTYPE, subtypeOf } from '../state/subtypes.js'
import type { Cell, Tracked } from '../state/tracked.js'
import type { Stored } from '../values/stored.js'

/** Why an object of the subtype cannot take these values. NULL for a column that it lacks says nothing. */
export function faultIn(subtype: Subtype, values: DraftValues): Fault | undefined {
  const { entity, name, required } = subtype
  for (const [attribute, value] of Object.entries(values)) {
    const column = entity.fields.get(attribute) as Column
    const fault = (code: Fault['code'], problem: string): Fault => ({ code, entity, attribute, problem })
    if (column === entity.discriminator && value !== subtype.value)
      return fault('invalid-value', `it is that of another subtype than ${name}, and ${FIXED_SUBTYPE}`)
    if (column.subtypes === undefined) continue
    if (!column.subtypes.includes(subtype)) {
      if (value !== null)
        return fault(
          'unknown-attribute',
          `a ${name} has no such attribute. It belongs to ${describeSome(entity, column.subtypes)}.`,
        )
    } else if (
      value === null &&
      (!column.nullable || required.includes(column)) &&
      column.foreignKeys.length === 0
    ) {
      return fault('invalid-value', `it is not nullable in a ${name}, but got null.`)
    }
  }
  return undefined
}

function subtypeOfDraft({ model }: State, graph: Graph, index: number, entity: Entity, given: Cell): Subtype {
  const { discriminator, subtypes } = entity
  const named = graph.objects[index]!.subtype
  const found = named === undefined ? subtypes.get(given as Stored) : model.subtypeByName.get(named)
  if (found !== undefined) return found
  const hint = suggest(String(given ?? ''), [...subtypes.keys()].map(String))
  const [code, problem] =
    given === undefined
      ? (['missing-value', `a new object needs it, to say of which subtype it is. ${hint}`] as const)
      : (['invalid-value', `no subtype has this value. ${hint}`] as const)
  throw faultAt(graph, index, { code, entity, attribute: discriminator!.name, problem })
}

/**
 * Gives the cells of a draft their discriminator, and NULL in the columns of other subtypes. A new row leaves those
 * that have a default to the database, where they may be NOT NULL.
 */
export function fillSubtype(
  state: State,
  graph: Graph,
  index: number,
  values: DraftValues,
  cells: Cell[],
  isNew: boolean,
): void {
  const entity = state.model.entityNamed(graph.objects[index]!.entity)
  const { index: at, constantDefault } = entity.discriminator!
  const subtype = subtypeOfDraft(state, graph, index, entity, cells[at] ?? constantDefault)
  const fault = faultIn(subtype, values)
  if (fault !== undefined) throw faultAt(graph, index, fault)
  cells[at] = subtype.value
  for (const column of entity.columns) {
    if (column.subtypes?.includes(subtype) === false)
      cells[column.index] =
        isNew && column.databaseDefault && column.foreignKeys.length === 0 ? undefined : null
    const isMissing =
      cells[column.index] === undefined && column.constantDefault === undefined && !column.databaseDefault
    if (isNew && isMissing && subtype.required.includes(column) && column.foreignKeys.length === 0)
      throw faultAt(graph, index, {
        code: 'missing-value',
        entity,
        attribute: column.name,
        problem: 'a new object needs a value for it.',
      })
  }
}

/** For a draft of a merge that stands for an existing object. */
export function checkSubtypeOfMatch(graph: Graph, index: number, object: Tracked): void {
  const { entity } = object
  const subtype = subtypeOf(object)!
  const { subtype: named = subtype.name, values } = graph.objects[index]!
  const attribute = entity.discriminator!.name
  if (named !== subtype.name || (Object.hasOwn(values, attribute) && values[attribute] !== subtype.value))
    throw faultAt(graph, index, {
      code: 'merge-conflict',
      entity,
      attribute,
      problem: `its row is of another subtype, and ${FIXED_SUBTYPE}`,
    })
  const fault = faultIn(subtype, values)
  if (fault !== undefined) throw faultAt(graph, index, fault)
}
