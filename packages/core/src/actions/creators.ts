import { checkOptions, kindOf, VarveError } from '../errors.js'
import { limitsOver } from '../schema/compile.js'
import type { Entity, Model, Subtype } from '../schema/model.js'
import type { Schema } from '../schema/schema.js'
import { entityOfRef, isRef, nameInRef, resolveRef } from '../state/refs.js'
import type { State } from '../state/state.js'
import { checkNotView } from '../state/views.js'
import { withScope } from '../state/uniques.js'
import type { ActionOf, KnownAction, MergePayload } from './action.js'
import { compileAllow, entriesOf } from './allow.js'
import { pack } from './carry.js'
import { checkAction } from './check.js'
import type { Edits, MergeOptions } from './edits.js'
import { fitChanges } from './fit-changes.js'
import { flatten } from './flatten.js'
import { ref, refOfHandle, Stamp } from './handles.js'
import { runRecipe } from './recipe.js'
import { upsertPayload } from './upsert.js'

/** The edits without their types: they check at run time all that the compiler would have. */
export type Creators = { readonly [Name in keyof Edits<Schema, never>]: (...given: unknown[]) => KnownAction }

type LooseOptions = Omit<MergeOptions<Schema, string>, 'by'> & {
  readonly by?: Record<string, string | readonly string[]>
}

function listOf(call: string, given: unknown): readonly unknown[] {
  if (Array.isArray(given)) return given
  throw new VarveError('invalid-value', `${call} takes an array, not ${kindOf(given)}.`)
}

/** `stateOf` opens a session, for `adopt`. */
export function creatorsFor(model: Model, stateOf: (session: unknown) => State): Creators {
  const { limits } = model
  const checked = (action: unknown): KnownAction => checkAction(model, action)
  const refsOf = (call: string, objects: unknown): string[] => Array.from(listOf(call, objects), refOfHandle)
  const subjectOf = (subject: unknown): [Entity, string | undefined, Subtype | undefined] => {
    const named = typeof subject === 'string' && !isRef(subject) ? undefined : refOfHandle(subject)
    const name = named === undefined ? (subject as string) : nameInRef(named)
    return [model.entityNamed(name), named, model.subtypeByName.get(name)]
  }
  /** For a call that takes no ref. */
  const nameOf = (subject: unknown): string =>
    (model.subtypeByName.get(subject as string) ?? model.entityNamed(subject)).name
  const newGraph = (
    subject: unknown,
    data: readonly unknown[],
    isList: boolean,
  ): ActionOf<'create'>['payload'] => {
    const [entity, named, subtype] = subjectOf(subject)
    return {
      origin: named ?? ref(entity.name),
      ...flatten(model, entity, data, isList, { mode: 'new', limits, subtype }),
    }
  }
  const merge = (
    subject: unknown,
    data: readonly unknown[],
    isList: boolean,
    given: unknown = {},
  ): KnownAction => {
    const [entity, named, subtype] = subjectOf(subject)
    const payload = mergePayload(model, entity, subtype, data, isList, given)
    if (payload.load !== false) checkNotView(entity)
    if (named !== undefined && 'allow' in (given as object)) payload.objects[0]!.mustBelong = true
    return { type: 'varve/merge', payload: named === undefined ? payload : { ref: named, ...payload } }
  }
  const upsert = (
    subject: unknown,
    data: readonly unknown[],
    isList: boolean,
    given: unknown,
  ): KnownAction => {
    const [entity, named, subtype] = subjectOf(subject)
    const payload = upsertPayload(model, entity, subtype, data, isList, given)
    return { type: 'varve/upsert', payload: { origin: named ?? ref(entity.name), ...payload } }
  }

  return {
    create: (subject, data) => ({ type: 'varve/create', payload: newGraph(subject, [data], false) }),
    add: (subject, ...data) => ({
      type: 'varve/add',
      payload: data.length === 0 ? { refs: [refOfHandle(subject)] } : newGraph(subject, [data[0]], false),
    }),
    addAll: (subject, data) => ({
      type: 'varve/add',
      payload:
        typeof subject === 'string'
          ? newGraph(nameOf(subject), listOf('addAll', data), true)
          : { refs: refsOf('addAll', subject) },
    }),
    adopt(object, from) {
      const source = stateOf(from)
      if (source.model !== model) {
        throw new VarveError(
          'invalid-value',
          'adopt() cannot take an object from a session of another schema. Read it there, and merge it here.',
        )
      }
      return { type: 'varve/adopt', payload: pack(source, resolveRef(source, refOfHandle(object))) }
    },
    update(object, change) {
      const named = refOfHandle(object)
      const source = Stamp.sourceOf(object)
      const target = model.entityNamed((source?.entity ?? entityOfRef(model, named)).name)
      if (typeof change === 'function' && source === undefined) {
        throw new VarveError(
          'invalid-action',
          'A recipe needs values to work on: pass the object as it was read, not its ref.',
        )
      }
      const { patch, was } =
        typeof change === 'function'
          ? runRecipe(target, object as Record<string, unknown>, source!, change as () => void)
          : { patch: change, was: undefined }
      const { objects } = flatten(model, target, [patch], false, { mode: 'patch', limits })
      const payload =
        objects.length > 1 ? { ref: named, origin: ref(target.name), objects } : { ref: named, objects }
      return {
        type: 'varve/update',
        payload: was === undefined || Object.keys(was).length === 0 ? payload : { ...payload, was },
      }
    },
    link: (object, relation, target) =>
      checked({
        type: 'varve/link',
        payload: { ref: refOfHandle(object), relation, target: refOfHandle(target) },
      }),
    unlink: (object, relation, ...target) =>
      checked({
        type: 'varve/unlink',
        payload: {
          ref: refOfHandle(object),
          relation,
          target: target.length === 0 ? undefined : refOfHandle(target[0]),
        },
      }),
    delete: (object) => ({ type: 'varve/delete', payload: { refs: [refOfHandle(object)] } }),
    deleteAll: (objects) => ({ type: 'varve/delete', payload: { refs: refsOf('deleteAll', objects) } }),
    purge: (object) => ({ type: 'varve/purge', payload: { refs: [refOfHandle(object)] } }),
    purgeAll: (objects) => ({ type: 'varve/purge', payload: { refs: refsOf('purgeAll', objects) } }),
    restore: (object) => ({ type: 'varve/restore', payload: { refs: [refOfHandle(object)] } }),
    restoreAll: (objects) => ({ type: 'varve/restore', payload: { refs: refsOf('restoreAll', objects) } }),
    merge: (subject, data, options) => merge(subject, [data], false, options),
    mergeAll: (entity, data, options) => merge(nameOf(entity), listOf('mergeAll', data), true, options),
    upsert: (subject, data, options) => upsert(subject, [data], false, options),
    upsertAll: (entity, data, options) => upsert(nameOf(entity), listOf('upsertAll', data), true, options),
    applyChanges(given) {
      const changes = fitChanges(model, given)
      const inserted = changes.rows.find(({ before }) => before === null)
      return {
        type: 'varve/applyChanges',
        payload: inserted === undefined ? { changes } : { origin: ref(inserted.entity), changes },
      }
    },
    expunge: (object) => ({ type: 'varve/expunge', payload: { ref: refOfHandle(object) } }),
    expungeAll: () => ({ type: 'varve/expungeAll' }),
    expire: (object, attributes) =>
      checked({ type: 'varve/expire', payload: { ref: refOfHandle(object), attributes } }),
    expireAll: () => ({ type: 'varve/expireAll' }),
    makeTransient: (object) => ({ type: 'varve/makeTransient', payload: { ref: refOfHandle(object) } }),
    makeTransientToDetached: (object) => ({
      type: 'varve/makeTransientToDetached',
      payload: { ref: refOfHandle(object) },
    }),
    prune: (keep = []) => ({ type: 'varve/prune', payload: { keep: refsOf('prune', keep) } }),
    configure(settings) {
      checkOptions('configure()', settings, ['info', 'autoflush'])
      return checked({ type: 'varve/configure', payload: settings })
    },
    batch: (actions) => checked({ type: 'varve/batch', payload: { actions } }),
    undo: () => ({ type: 'varve/undo' }),
    redo: () => ({ type: 'varve/redo' }),
  }
}

/** The objects of a subtype are matched as those of its base. */
function byEntity(model: Model, given: NonNullable<LooseOptions['by']>): Record<string, string[]> {
  const by = new Map<string, string[]>()
  for (const [name, attributes] of Object.entries(given)) {
    const entity = model.subtypeByName.get(name)?.entity.name ?? name
    if (by.has(entity))
      throw new VarveError(
        'invalid-option',
        `by names ${entity} or its subtypes twice. They are matched by one constraint.`,
        { entity },
      )
    const [named, known] = [[attributes].flat(), model.entities.find((each) => each.name === entity)]
    by.set(entity, known === undefined ? named : [...withScope(known, named)])
  }
  return Object.fromEntries(by)
}

function mergePayload(
  model: Model,
  entity: Entity,
  subtype: Subtype | undefined,
  data: readonly unknown[],
  isList: boolean,
  given: unknown,
): MergePayload {
  checkOptions('merge()', given, ['allow', 'onUnlisted', 'onMissing', 'by', 'load', 'limits'])
  const options = given as LooseOptions
  const { onUnlisted = 'refuse', onMissing = 'create', load = true } = options
  if (
    !['refuse', 'ignore'].includes(onUnlisted) ||
    !['create', 'refuse'].includes(onMissing) ||
    typeof load !== 'boolean'
  ) {
    throw new VarveError(
      'invalid-option',
      "In merge(), onUnlisted is 'refuse' or 'ignore', onMissing is 'create' or 'refuse', and load is a boolean.",
    )
  }
  if (!load && ('allow' in options || options.by !== undefined)) {
    throw new VarveError(
      'invalid-option',
      'load: false trusts its data and matches by primary key, so it takes neither allow nor by.',
    )
  }
  const by = options.by && byEntity(model, options.by)
  // An allow list that is undefined by mistake must not open everything.
  const permit = 'allow' in options ? compileAllow(entity, options.allow) : undefined
  const graph = flatten(model, entity, data, isList, {
    by,
    subtype,
    mode: load ? 'merge' : 'clean',
    limits: limitsOver(model.limits, options.limits),
    permit,
    ignoreUnlisted: onUnlisted === 'ignore',
    refuseMissing: onMissing === 'refuse',
  })

  const limit = graph.objects.length > model.limits.objects && { limit: graph.objects.length }
  return {
    origin: ref(entity.name),
    ...graph,
    ...(by && { by }),
    ...(permit && { allow: entriesOf(permit) }),
    ...(!load && { load }),
    ...limit,
  }
}
