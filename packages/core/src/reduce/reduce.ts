import type { FlushResults, KnownAction } from '../actions/action.js'
import { VarveError } from '../errors.js'
import { type Flush, planFlush } from '../plan/planner.js'
import { Editor, type EventLog, type Subjects } from '../state/editor.js'
import { noteFlush, noteOutcome } from '../state/ledger.js'
import type { NotLoaded } from '../state/needs.js'
import { resolveRef } from '../state/refs.js'
import type { State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { applyChanges } from './apply-changes.js'
import { add, expunge, expungeAll, link, markDeleted } from './attach.js'
import { build } from './build.js'
import { expire, expireAll } from './expire.js'
import { takeFlushed } from './flushed.js'
import { isUndoable, rememberEdit, rememberLoad, travel } from './history.js'
import { adopt, makeTransient, makeTransientToDetached } from './identity.js'
import { takeLoaded } from './load.js'
import { mergeClean } from './merge-clean.js'
import { merge } from './merge.js'
import { prune } from './prune.js'
import { assign, unlink } from './relations.js'
import { checkRowsInScope } from './scope.js'
import { settle } from './settle.js'
import { markPurged, restore } from './soft-delete.js'
import { close, closeSavepoint, commit, openSavepoint, rollback } from './transaction.js'
import { upsert } from './upsert.js'
import { checkViewsUnedited } from './views.js'

export interface Transition {
  readonly state: State
  readonly events: EventLog
  readonly subjects?: readonly Subjects[]
}

const REMEDY =
  'Send it with store.dispatch(action) or db.dispatch(session, action), which load what it needs.'

/** The reducer. The action must be checked already. Throws if it is refused. */
export function transition(state: State, action: KnownAction, isStrict = false): Transition | NotLoaded {
  if (action.type === 'varve/undo' || action.type === 'varve/redo') {
    return { state: travel(state, action.type === 'varve/undo' ? 'past' : 'future'), events: [] }
  }
  if (action.type === 'varve/flushed') {
    // The plan is a function of the session, so the action need not repeat it.
    const flush = planFlush(state)
    return 'needs' in flush ? flush : transitionByFlush(state, flush, action.payload.results)
  }
  const editor = new Editor(state)
  editor.isStrict = isStrict
  if (!applyOutcome(editor, action)) {
    applyEdits(editor, action.type === 'varve/batch' ? action.payload.actions : [action])
    if (!editor.needs.isEmpty)
      return editor.needs.notLoaded(`This ${action.type.slice('varve/'.length)}`, REMEDY)
    if (state.model.hasViews) checkViewsUnedited(editor)
    if (action.type === 'varve/prune') editor.assign({ history: undefined })
    else if (isUndoable(action)) rememberEdit(editor)
  }
  return { state: editor.finish(), events: editor.events, subjects: editor.subjects }
}

/** `varve/flushed`, for a caller who has the plan. It may have been made before the transaction began. */
export function transitionByFlush(state: State, flush: Flush, results: FlushResults): Transition {
  const editor = new Editor(flush.state)
  for (const item of flush.events) editor.events.push(item)
  editor.assign({ transaction: state.transaction, lastFlush: state.lastFlush, history: undefined })
  const { read, pairs } = takeFlushed(editor, state, flush, results)
  if (state.settings.trackChanges && flush.plan.steps.length > 0) {
    const before = read.reduce((objects, object) => objects.set(object.slot, object, read), state.objects)
    editor.assign({ ledger: noteFlush(state.ledger, before, editor.state.objects, pairs) })
  }
  return { state: editor.finish(), events: editor.events }
}

/** After an action that lacks rows the others still run, only to add what they lack too. */
function applyEdits(editor: Editor, actions: readonly KnownAction[]): void {
  for (const action of actions) {
    try {
      checkRowsInScope(editor.state, action)
      applyEdit(editor, action)
      settle(editor)
    } catch (error) {
      if (editor.needs.isEmpty || !(error instanceof VarveError)) throw error
    }
  }
}

function applyEdit(editor: Editor, { type, payload }: KnownAction): void {
  const object = (ref: string): Tracked => resolveRef(editor.state, ref)
  switch (type) {
    case 'varve/create':
      return void build(editor, payload)
    case 'varve/add': {
      if ('refs' in payload) {
        const slots = payload.refs.map((ref) => object(ref).slot)
        editor.subjects.push({ origin: undefined, slots })
        return slots.forEach((slot) => add(editor, slot))
      }
      const built = build(editor, payload)
      const slots = (payload.roots ?? [0]).map((root) => built[root]!)
      editor.subjects.push({ origin: payload.origin, slots })
      return slots.forEach((slot) => add(editor, slot))
    }
    case 'varve/adopt':
      return adopt(editor, payload)
    case 'varve/update':
      return void build(editor, payload, object(payload.ref).slot)
    case 'varve/link':
    case 'varve/unlink': {
      const own = object(payload.ref)
      const relation = own.entity.relationNamed(payload.relation)
      if (payload.target === undefined) return assign(editor, own.slot, relation, [])
      const other = object(payload.target)
      return type === 'varve/link'
        ? link(editor, own.slot, relation, other.slot)
        : unlink(editor, own, relation, other)
    }
    case 'varve/delete':
      return payload.refs.forEach((ref) => markDeleted(editor, object(ref)))
    case 'varve/purge':
      return payload.refs.forEach((ref) => markPurged(editor, object(ref)))
    case 'varve/restore':
      return payload.refs.forEach((ref) => restore(editor, object(ref)))
    case 'varve/merge':
      return payload.load === false ? mergeClean(editor, payload) : merge(editor, payload)
    case 'varve/upsert':
      return upsert(editor, payload)
    case 'varve/applyChanges':
      return applyChanges(editor, payload)
    case 'varve/expunge':
      return expunge(editor, object(payload.ref))
    case 'varve/expungeAll':
      return expungeAll(editor)
    case 'varve/expire':
      return expire(editor, object(payload.ref), payload.attributes)
    case 'varve/expireAll':
      return expireAll(editor)
    case 'varve/makeTransient':
      return makeTransient(editor, object(payload.ref))
    case 'varve/makeTransientToDetached':
      return makeTransientToDetached(editor, object(payload.ref))
    case 'varve/prune':
      return prune(editor, payload.keep.map(object))
    case 'varve/configure': {
      const settings = { ...editor.state.settings, ...payload }
      if (JSON.stringify(settings) !== JSON.stringify(editor.state.settings)) editor.assign({ settings })
    }
  }
}

/** Returns false for an action that is no report of the effect layer. */
function applyOutcome(editor: Editor, { type, payload }: KnownAction): boolean {
  switch (type) {
    case 'varve/began':
      editor.assign({ transaction: {}, lastFlush: undefined })
      return true
    case 'varve/loaded':
      checkRowsInScope(editor.state, { type, payload })
      takeLoaded(editor, payload)
      settle(editor)
      rememberLoad(editor, payload)
      return true
    case 'varve/savepointCreated':
      openSavepoint(editor)
      break
    case 'varve/savepointReleased':
    case 'varve/savepointRolledBack':
      closeSavepoint(editor, type === 'varve/savepointRolledBack')
      break
    case 'varve/committed':
      commit(editor)
      break
    case 'varve/rolledBack':
      rollback(editor)
      break
    case 'varve/closed':
      close(editor)
      break
    default:
      return false
  }
  editor.assign({ history: undefined })
  if (editor.state.settings.trackChanges) editor.assign({ ledger: noteOutcome(editor.state.ledger, type) })
  return true
}
