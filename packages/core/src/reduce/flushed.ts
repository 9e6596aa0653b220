// Takes in the outcome of a flush. The plan is a function of the session, so the action need not repeat it.
import type { FlushResults } from '../actions/action.js'
import { checkKey, reviveCell } from '../actions/check.js'
import { append } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import { linksBelow } from '../plan/fate.js'
import type { ClearSetStep, DeleteSetStep } from '../plan/plan.js'
import type { Flush } from '../plan/planner.js'
import { type Column, columnNamed, entityNamed, type ForeignKey } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { handDownKey, moveChildren, updateClaim } from '../state/foreign-keys.js'
import { holderOf, identityIn, identityOfKey } from '../state/identity.js'
import { editMembers, membersOf } from '../state/members.js'
import { putPair } from '../state/pairs.js'
import { rebase, resolveParents } from '../state/rows.js'
import { isExpired } from '../state/state.js'
import { EXPIRED, isKeyEdited, parentIn } from '../state/tracked.js'
import { bury } from '../state/transitions.js'
import { addStored, isAtomic } from '../values/atomic.js'
import { type KeyValues, Mismatch } from '../values/stored.js'
import { linkByColumns } from './build.js'
import { clearTouched } from './transaction.js'

/** The editor must start from `flush.state`. */
export function takeFlushed(editor: Editor, flush: Flush, results: FlushResults): void {
  const { state } = editor
  flush.written.concat(flush.deleted).forEach((slot) => editor.journal(slot))
  try {
    takeReturnedValues(editor, flush, results)
  } catch (error) {
    if (error instanceof Mismatch) throw misfit(error.reason)
    throw error
  }
  flush.deleted.forEach((slot) => bury(editor, slot))
  flush.written.forEach((slot) => isKeyEdited(editor.get(slot)) && editor.unidentify(editor.edit(slot)))
  flush.written.forEach((slot) => markStored(editor, slot))
  for (const { pair, stored } of flush.pairs) {
    state.journal = { objects: state.journal.objects, pairs: append(state.journal.pairs, pair, editor.owner) }
    putPair(editor, { ...pair, stored, epoch: state.epoch })
  }
  flush.plan.steps.forEach((step, at) => {
    if (step.kind === 'deleteSet' || step.kind === 'clearSet') takeReachedKeys(editor, step, results[at]!)
  })
  expireLeftToDatabase(editor, flush.passive)
  clearTouched(editor)
  if (flush.plan.steps.length > 0) editor.assign({ lastFlush: {} })
}

function misfit(reason: string): VarveError {
  return new VarveError(
    'invalid-action',
    `The varve/flushed action does not fit this session's plan: ${reason}.`,
  )
}

function takeReturnedValues(editor: Editor, { plan, slots }: Flush, results: FlushResults): void {
  if (results.length !== plan.steps.length) throw misfit(`expected ${plan.steps.length} results`)
  plan.steps.forEach((step, at) => {
    if (step.kind !== 'insert' && step.kind !== 'update') return
    const entity = entityNamed(editor.state.model, step.entity)
    const columns = step.returning.map((name) => columnNamed(entity, name))
    const rows = results[at]!
    if (columns.length > 0 && rows.length !== step.rows.length)
      throw misfit(`expected ${step.rows.length} rows for ${entity.name}`)
    const counter = step.kind === 'update' && entity.version?.readOnly === false ? entity.version : undefined
    const givesKey = columns.some((column) => column.isKey)
    slots[at]!.forEach((slot, row) => {
      const { values } = step.rows[row]!
      for (let position = 0; position < columns.length; position++) {
        const column = columns[position]!
        // A step returns the same columns for all of its rows, though not every row left them to the database.
        const isFromDatabase = Object.hasOwn(values, column.name)
          ? isAtomic(values[column.name])
          : step.kind === 'insert' || column.readOnly
        if (isFromDatabase) editor.setCell(slot, column.index, reviveCell(column, rows[row]![position]))
      }
      if (counter !== undefined && Object.hasOwn(values, counter.name))
        editor.setCell(slot, counter.index, values[counter.name] as number)
      if (givesKey && entity.sides.length > 0) handDownKey(editor, slot)
    })
  })
}

function markStored(editor: Editor, slot: number): void {
  const { state } = editor
  const object = editor.edit(slot)
  const { entity } = object
  const isNew = object.state === 'pending'
  const identity = identityIn(object.values, entity.key)!
  // A default of the database may have filled a foreign key.
  if (isNew) linkByColumns(editor, slot)
  object.stored = object.values
  object.state = 'persistent'
  object.forced = undefined
  if (identity !== object.identity) {
    const stub = holderOf(state, entity, identity)
    editor.identify(object, identity)
    if (stub?.state === 'stub') moveChildren(editor, stub, slot)
  }
  if (object.claim !== undefined) updateClaim(editor, slot)
  if (!isNew) return
  object.epoch = state.epoch
  for (const side of entity.sides) editMembers(editor, slot, side).loadedAt = state.epoch
  editor.emit('pendingToPersistent', slot)
}

/** The database does not say which rows its ON DELETE reached, so every object that it may have reached is expired. */
function expireLeftToDatabase(editor: Editor, passive: ReadonlySet<ForeignKey>): void {
  const { state } = editor
  const links = new Set([...passive].flatMap((foreignKey) => [...linksBelow(foreignKey)]))
  const doubted = new Set<number>()
  for (const foreignKey of links) {
    for (const slot of state.identities.get(foreignKey.child.index)?.entries().values() ?? []) {
      const parent = parentIn(editor.get(slot).stored, foreignKey)
      if (parent !== undefined && (editor.get(parent).wasDeleted || isExpired(state, editor.get(parent))))
        doubted.add(slot)
    }
  }
  for (const slot of doubted) {
    if (editor.get(slot).epoch === state.epoch) editor.edit(slot).epoch = EXPIRED
    for (const side of editor.get(slot).entity.sides) {
      if (links.has(side.foreignKey!))
        for (const member of membersOf(state, editor.get(slot), side)) doubted.add(member.slot)
    }
  }
}

/** A step over a set may reach objects that the session holds without knowing that they were in it. */
function takeReachedKeys(
  editor: Editor,
  step: DeleteSetStep | ClearSetStep,
  keys: readonly KeyValues[],
): void {
  const entity = entityNamed(editor.state.model, step.entity)
  for (const key of keys) {
    const object = holderOf(editor.state, entity, identityOfKey(entity.key, checkKey(entity.key, key)))
    if (object?.state !== 'persistent') continue
    if (step.kind === 'deleteSet') {
      bury(editor, object.slot)
      continue
    }
    const row = editor.journal(object.slot).stored!.slice()
    for (const name of step.attributes) row[(entity.fields.get(name) as Column).index] = null
    const { version } = entity
    if (version?.readOnly === false && row[version.index] !== undefined)
      row[version.index] = addStored(version, row[version.index] as number, version.codec.revive(1))
    resolveParents(editor, entity, row)
    rebase(editor, object.slot, row, () => true)
  }
}
