// Makes one object of a stored session, without its links.
import { storedValue } from '../actions/change-set.js'
import { reviveCell } from '../actions/check-graph.js'
import { expect, type Fields, fields, flag, list, refText, text } from '../actions/shapes.js'
import { schemaMismatch } from '../actions/stored-format.js'
import { conflictColumns } from '../actions/upsert.js'
import { quoteName, VarveError } from '../errors.js'
import type { Column, Entity } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { noteIncluded, unreadAmong } from '../state/hidden.js'
import { byStoredKey, identityIn } from '../state/identity.js'
import { stubIdentity } from '../state/references.js'
import { isRefOf, refOf } from '../state/refs.js'
import { blankCells, type Cell, EXPIRED, type Tracked } from '../state/tracked.js'
import { parseAtomic } from '../values/atomic.js'
import { Mismatch } from '../values/stored.js'
import type { FittedEntity } from './fit-entity.js'
import { SESSION, STORED_STATES } from './session-format.js'

export function restoreObject(
  editor: Editor,
  { entity, addedColumns }: FittedEntity,
  given: Fields,
): Tracked {
  const {
    state: name,
    row,
    values = {},
    awaiting = [],
    forced,
    upsertBy,
    expired = [],
    marked = false,
    purged = false,
    restoring = false,
    restricted = false,
    wasDeleted = false,
  } = given
  const state = STORED_STATES.find((each) => (upsertBy === undefined ? each : `${each} upsert`) === name)
  expect(state !== undefined, `a state (${STORED_STATES.join(', ')})`, name)
  const isNew = state === 'transient' || state === 'pending'
  expect(isNew === (row === undefined), isNew ? 'no row' : 'a row', row)

  const object = editor.create(entity, state === 'unread' ? 'stub' : state!, blankCells(entity))
  if (!isNew) {
    object.stored = fill(entity, blankCells(entity), row, false)
    const unique = state === 'unread' ? uniqueKeyNamed(entity, given['by'], object.stored) : undefined
    object.identity =
      unique === undefined
        ? identityIn(object.stored, entity.key)
        : stubIdentity(unique, identityIn(object.stored, unique)!)
    expect(object.identity !== undefined, 'a row with its key', undefined)
    noteIncluded(
      editor,
      entity.hidden.filter(({ index }) => object.stored![index] !== undefined),
    )
  }
  if (state !== 'unread') {
    for (const column of addedColumns) {
      if (isNew)
        object.values[column.index] = isOwnColumn(entity, column, fields(values))
          ? startValue(entity, column)
          : null
      else if (column.nullable && !column.isHidden) object.stored![column.index] = null
    }
  }
  object.values = fill(entity, object.stored?.slice() ?? object.values, values, true)
  for (const { index } of columnsNamed(entity, awaiting)) object.values[index] = undefined
  if (forced !== undefined) object.forced = columnsNamed(entity, forced)

  // The database may hold anything in a column that the session never read.
  const unsure =
    expired === true || isNew
      ? []
      : [
          ...new Set([
            ...columnsNamed(entity, expired),
            ...addedColumns,
            ...unreadAmong(object, entity.selected),
          ]),
        ]
  if (expired === true || state === 'unread') object.epoch = EXPIRED
  else if (unsure.length > 0) object.expired = unsure
  object.marked = flag(marked)
  object.purged = object.marked && flag(purged)
  object.restoring = entity.softDelete !== undefined && flag(restoring)
  editor.state.hasRestores ||= object.restoring && entity.softCascades.length > 0
  object.restricted = flag(restricted)
  object.wasDeleted = flag(wasDeleted)
  if (object.marked && state !== 'persistent') throw new Mismatch(`a ${state} object cannot be marked`)
  if (object.wasDeleted && state !== 'detached')
    throw new Mismatch(`a ${state} object cannot have been deleted`)
  editor.state.hasDetached ||= state === 'detached' && !object.wasDeleted
  if (state === 'persistent' || state === 'unread') identify(editor, object)
  if (state !== 'unread') restoreRefs(editor, object, given)
  if (upsertBy !== undefined) {
    expect(isNew, 'no upsertBy beside a row', upsertBy)
    object.origin!.upserts = [restoreConflictColumns(entity, list(upsertBy, text))]
    editor.state.hasUpserts = true
  }
  return object
}

function restoreConflictColumns(entity: Entity, attributes: readonly string[]): readonly Column[] {
  try {
    return conflictColumns(entity, attributes)
  } catch (error) {
    if (!(error instanceof VarveError)) throw error
    const problem = `${entity.name} can no longer be upserted by ${quoteName(attributes.join(', '))}`
    throw schemaMismatch(SESSION, problem, { entity: entity.name })
  }
}

function isOwnColumn({ discriminator }: Entity, { subtypes }: Column, values: Fields): boolean {
  return subtypes?.some(({ value }) => value === values[discriminator!.name]) ?? true
}

function uniqueKeyNamed(entity: Entity, by: unknown, row: readonly Cell[]): readonly Column[] | undefined {
  if (by === undefined) return undefined
  const names = list(by, text).join()
  const references = entity.referenced.find((columns) => columns.map(({ name }) => name).join() === names)
  if (references === undefined)
    throw schemaMismatch(SESSION, `no foreign key refers to ${entity.name} by ${quoteName(names)}`, {
      entity: entity.name,
    })
  expect(identityIn(row, references) !== undefined, 'a row with its unique key', undefined)
  return references
}

function columnOf(entity: Entity, name: string): Column {
  const column = entity.fields.get(name)
  if (column?.field === 'column') return column
  throw new Mismatch(`${entity.name} is described without a column ${quoteName(name)}`)
}

function columnsNamed(entity: Entity, names: unknown): Column[] {
  return list(names, (name) => columnOf(entity, text(name)))
}

function fill(entity: Entity, cells: Cell[], values: unknown, isEdit: boolean): Cell[] {
  for (const [name, value] of Object.entries(fields(values))) {
    const column = columnOf(entity, name)
    const atomic = isEdit && value !== null ? parseAtomic(column, value, column.codec.revive) : undefined
    const stored = atomic === undefined ? storedValue(value) : null
    try {
      // An unlinked child may be without its required parent until the flush.
      if (isEdit && value === null && !column.nullable && !column.subtypes && column.foreignKeys.length === 0)
        throw new Mismatch('is not nullable, but is to be set to null')
      cells[column.index] = atomic ?? reviveCell(column, stored)
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      throw schemaMismatch(SESSION, `${entity.name}.${name} ${error.reason}`, {
        entity: entity.name,
        attribute: name,
      })
    }
  }
  return cells
}

function startValue(entity: Entity, column: Column): Cell {
  if (column.makeDefault === undefined)
    return column.constantDefault ?? (column.databaseDefault ? undefined : null)
  const value = column.makeDefault()
  return value === null && column.nullable ? null : entity.parseValue(column, value)
}

function identify(editor: Editor, object: Tracked): void {
  const mapped = byStoredKey(editor.state, object.entity, object.identity!)
  if (mapped?.state !== 'persistent') editor.identify(object, object.identity!)
  else if (object.state === 'persistent') throw new Mismatch('another persistent object has the same key')
}

function restoreRefs(editor: Editor, object: Tracked, { ref, aliases = [] }: Fields): void {
  const { name } = object.entity
  const ownRef = (given: unknown): string => {
    const checked = refText(given)
    expect(isRefOf(editor.state.model, object.entity, checked), `a ref of ${name}`, given)
    if (editor.state.names.get(checked) !== undefined)
      throw new Mismatch(`${quoteName(checked)} names two objects`)
    return checked
  }
  if (object.state !== 'persistent' || ref !== refOf(object)) editor.assignRef(object, ownRef(ref))
  list(aliases, (alias) => editor.name(ownRef(alias), object.slot))
}
