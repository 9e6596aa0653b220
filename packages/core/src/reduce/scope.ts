// What a session with a scope refuses of an action, and what it adds to one.
import type { Draft, Graph, KnownAction } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import { VarveError } from '../errors.js'
import type { Entity } from '../schema/model.js'
import type { RowBatch } from '../state/loaded.js'
import { detailsOf, entityOfRef } from '../state/refs.js'
import {
  fromOtherScope,
  isOwnValue,
  mayBeOwnValue,
  NOT_OWN_VALUE,
  scopeIn,
  type ScopeValue,
} from '../state/scope.js'
import type { State } from '../state/state.js'
import type { Cell, Tracked } from '../state/tracked.js'

type Values = Readonly<Record<string, unknown>>

/** Gives the cells of a draft the values of the scope. With `keeps`, only where they have none. */
export function fillScope({ settings }: State, entity: Entity, cells: Cell[], keeps = false): void {
  for (const [{ index }, value] of scopeIn(settings, entity))
    if (!keeps || cells[index] === undefined) cells[index] = value
}

/** For a draft that is to become an object. */
export function checkDraftInScope(state: State, graph: Graph, index: number, values: Draft['values']): void {
  const entity = state.model.entityNamed(graph.objects[index]!.entity)
  for (const own of scopeIn(state.settings, entity)) {
    const attribute = own[0].name
    if (Object.hasOwn(values, attribute) && !isOwnValue(own, values[attribute]))
      throw faultAt(graph, index, { code: 'out-of-scope', entity, attribute, problem: NOT_OWN_VALUE })
  }
}

/** The attribute by which new values would take an object out of the scope. It may keep the spelling that its row has. */
export function attributeLeavingScope(
  { settings }: State,
  object: Tracked,
  values: Values,
): string | undefined {
  return scopeIn(settings, object.entity).find((own) => {
    const [{ name, index }] = own
    return (
      Object.hasOwn(values, name) && !isOwnValue(own, values[name]) && values[name] !== object.stored?.[index]
    )
  })?.[0].name
}

export function checkStaysInScope(state: State, object: Tracked, values: Values): void {
  const name = attributeLeavingScope(state, object, values)
  if (name !== undefined)
    throw new VarveError(
      'out-of-scope',
      `${object.entity.name}.${name}: ${NOT_OWN_VALUE}`,
      detailsOf(object, name),
    )
}

function checkRow(
  { settings }: State,
  entity: Entity,
  row: Values | null | undefined,
  fits: (own: ScopeValue, cell: Cell) => boolean,
): void {
  for (const own of scopeIn(settings, entity))
    if (row && Object.hasOwn(row, own[0].name) && !fits(own, row[own[0].name] as Cell))
      throw fromOtherScope(entity, own[0])
}

function checkBatch({ model, settings }: State, { entity: name, attributes, rows }: RowBatch): void {
  const entity = model.entityNamed(name)
  if (rows.length === 0) return
  for (const own of scopeIn(settings, entity)) {
    const at = attributes.indexOf(own[0].name)
    if (!rows.every((row) => mayBeOwnValue(own, row[at]))) throw fromOtherScope(entity, own[0])
  }
}

/** Refuses an action that brings rows which were read in another scope. */
export function checkRowsInScope(state: State, { type, payload }: KnownAction): void {
  const { model } = state
  if (!model.isScoped) return
  if (type === 'varve/loaded') {
    for (const batch of payload.batches) checkBatch(state, batch)
  } else if (type === 'varve/adopt') {
    for (const { ref, values, stored } of payload.objects)
      for (const row of [values, stored]) checkRow(state, entityOfRef(model, ref), row, isOwnValue)
  } else if (type === 'varve/applyChanges') {
    // Its rows are read again, so the database has the last word on a spelling.
    for (const { entity, before, after } of payload.changes.rows)
      for (const row of [before, after]) checkRow(state, model.entityNamed(entity), row, mayBeOwnValue)
  } else if (type === 'varve/merge' && payload.load === false) {
    payload.objects.forEach(({ values }, index) => checkDraftInScope(state, payload, index, values))
  }
}
