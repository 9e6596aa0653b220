// An action may have been written by hand or read from a file. This checks it and returns a copy of our own.
import { kindOf, quoteName, suggest, VarveError } from '../errors.js'
import type { Column, Entity, Model } from '../schema/model.js'
import type { Loaded, Need, RowBatch, Where } from '../state/loaded.js'
import { entityOfRef } from '../state/refs.js'
import { type Json, jsonText } from '../values/json.js'
import { deepFreeze, isPlainObject, type KeyValues, Mismatch, type Stored } from '../values/stored.js'
import { type ActionName, type Carried, isOutcome, type KnownAction, type Payloads } from './action.js'
import {
  checkAllow,
  checkGraph,
  checkNewGraph,
  checkRootRef,
  checkValues,
  reviveCell,
} from './check-graph.js'
import { fitChanges } from './fit-changes.js'
import { isSealed } from './seal.js'
import { expect, type Fields, fields, flag, list, optional, refText, text } from './shapes.js'
import { noteUse } from './unused.js'
import { checkUpsert } from './upsert.js'

export { reviveCell }

function checkRelation(model: Model, { ref, relation, target }: Fields): Payloads['unlink'] {
  const found = entityOfRef(model, refText(ref)).relationNamed(relation)
  const targetEntity = target === undefined ? found.target : entityOfRef(model, refText(target))
  if (targetEntity !== found.target || (target === undefined && found.toMany)) {
    const message = `${found.entity.name}.${found.name} takes a ${found.target.name}, got ${target === undefined ? 'none' : `a ${targetEntity.name}`}.`
    throw new VarveError('invalid-value', message, { entity: found.entity.name, attribute: found.name })
  }
  return { ref: ref as string, relation: found.name, ...optional('target', target, refText) }
}

export function checkKey(columns: readonly Column[], value: unknown): KeyValues {
  expect(Array.isArray(value) && value.length === columns.length, `a key of ${columns.length} values`, value)
  return columns.map((column, at) => column.codec.revive((value as unknown[])[at]))
}

function checkWhere(entity: Entity, given: unknown): Where {
  return Object.fromEntries(
    Object.entries(fields(given)).map(([name, values]) => {
      const { codec } = entity.columnNamed(name)
      return [name, list(values, (value) => (value === null ? null : codec.revive(value)))]
    }),
  )
}

function checkNeed(model: Model, given: unknown): Need {
  const {
    kind,
    entity: name,
    by,
    side,
    keys,
    unique,
    deep,
    spellingsOnly,
    toTouch,
    where,
    hidden,
    included,
    withDeleted,
  } = fields(given)
  const entity = model.entityNamed(name)
  const hiddenOf = (target: Entity): Pick<Need, 'hidden' | 'included'> => ({
    ...optional('hidden', hidden, (names) => list(names, (attribute) => target.columnNamed(attribute).name)),
    ...optional('included', included, flag),
  })
  if (kind === 'rows') {
    const columns = list(by, (attribute) => entity.columnNamed(attribute))
    return {
      kind,
      entity: entity.name,
      by: columns.map((column) => column.name),
      keys: list(keys, (key) => checkKey(columns, key)),
      ...optional('unique', unique, text),
      ...optional('deep', deep, flag),
      ...optional('spellingsOnly', spellingsOnly, flag),
      ...optional('toTouch', toTouch, flag),
      ...optional('where', where, (value) => checkWhere(entity, value)),
      ...hiddenOf(entity),
    }
  }
  expect(kind === 'members', 'a kind of need', kind)
  return {
    kind: 'members',
    entity: entity.name,
    side: entity.sideNamed(side).id,
    keys: list(keys, (key) => checkKey(entity.sideNamed(side).references, key)),
    ...optional('deep', deep, flag),
    ...optional('withDeleted', withDeleted, flag),
    ...optional('where', where, (value) => checkWhere(entity.sideNamed(side).member, value)),
    ...hiddenOf(entity.sideNamed(side).member),
  }
}

function checkBatch(model: Model, given: unknown): RowBatch {
  const { entity: name, attributes, rows, through, spellings } = fields(given)
  const entity = model.entityNamed(name)
  const columns = list(attributes, (attribute) => entity.columnNamed(attribute))
  expect(
    entity.key.every((column) => columns.includes(column)),
    'rows with their primary key',
    attributes,
  )
  const checkedRows = list(rows, (row) => {
    expect(Array.isArray(row) && row.length === columns.length, `a row of ${columns.length} values`, row)
    return columns.map((column, at) =>
      column.isKey ? column.codec.revive((row as unknown[])[at]) : reviveCell(column, (row as unknown[])[at]),
    )
  })
  return {
    entity: entity.name,
    attributes: columns.map((column) => column.name),
    rows: checkedRows,
    ...optional('through', through, (value) => {
      const { entity: ownerName, side: id, owners } = fields(value)
      const side = model.entityNamed(ownerName).sideNamed(id)
      const keys = list(owners, (key) => checkKey(side.owner.key, key))
      expect(
        side.end !== undefined && side.member === entity && keys.length === checkedRows.length,
        'an owner for each row',
        owners,
      )
      return { entity: side.owner.name, side: side.id, owners: keys }
    }),
    ...optional('spellings', spellings, (groups) =>
      list(groups, (group) => {
        const { entity: ownerName, by, keys } = fields(group)
        const owner = model.entityNamed(ownerName)
        const over = list(by, (attribute) => owner.columnNamed(attribute))
        return {
          entity: owner.name,
          by: over.map((column) => column.name),
          keys: list(keys, (key) => checkKey(over, key)),
        }
      }),
    ),
  }
}

function checkCarried(model: Model, given: unknown): Carried {
  const { ref, values, stored, forced, upsertBy, parents, loaded } = fields(given)
  const entity = entityOfRef(model, refText(ref))
  return {
    ref: ref as string,
    values: checkValues(entity, values),
    ...optional('stored', stored, (value) =>
      Object.fromEntries(
        Object.entries(fields(value)).map(([name, cell]) => [
          name,
          reviveCell(entity.columnNamed(name), cell),
        ]),
      ),
    ),
    ...optional('forced', forced, (value) => list(value, (name) => entity.columnNamed(name).name)),
    ...optional('upsertBy', upsertBy, (value) => list(value, text)),
    parents: Object.fromEntries(
      Object.entries(fields(parents)).map(([id, parent]) => {
        const fits = entity.foreignKeys.some(
          (key) =>
            key.side.id === id && (parent === null || entityOfRef(model, refText(parent)) === key.parent),
        )
        expect(fits, `a parent of ${entity.name}`, parent)
        return [id, parent as string | null]
      }),
    ),
    loaded: list(loaded, (id) => entity.sideNamed(id).id),
  }
}

export function copyJson(value: unknown): Json {
  return deepFreeze(JSON.parse(jsonText(value)) as Json)
}

const oneRef = (_: Model, { ref }: Fields): { ref: string } => ({ ref: refText(ref) })
const manyRefs = (_: Model, { refs }: Fields): { refs: string[] } => ({ refs: list(refs, refText) })

const CHECKS: {
  [Name in ActionName]: Payloads[Name] extends undefined
    ? undefined
    : (model: Model, payload: Fields) => Payloads[Name]
} = {
  create: checkNewGraph,
  add: (model, payload) =>
    payload['refs'] === undefined ? checkNewGraph(model, payload) : { refs: list(payload['refs'], refText) },
  adopt: (model, { objects, pairs }) => ({
    objects: list(objects, (object) => checkCarried(model, object)),
    pairs: list(pairs, (pair) => {
      const { ref, side: id, other, present, stored } = fields(pair)
      const side = entityOfRef(model, refText(ref)).sideNamed(id)
      expect(
        side.end !== undefined && side.member === entityOfRef(model, refText(other)),
        'a many-to-many link',
        pair,
      )
      return {
        ref: ref as string,
        side: side.id,
        other: other as string,
        present: flag(present),
        stored: stored === null ? null : flag(stored),
      }
    }),
  }),
  update(model, payload) {
    const graph = checkGraph(model, payload)
    expect(graph.objects.length === 1 || graph.origin !== undefined, 'an origin', graph.origin)
    const ref = checkRootRef(model, payload['ref'], graph)
    const { was } = payload
    return was === undefined
      ? { ref, ...graph }
      : { ref, ...graph, was: checkValues(entityOfRef(model, ref), was) }
  },
  link: (model, payload) => ({ ...checkRelation(model, payload), target: refText(payload['target']) }),
  unlink: checkRelation,
  delete: manyRefs,
  purge: manyRefs,
  restore: manyRefs,
  merge(model, payload) {
    const own = optional('limit', payload['limit'], (limit) => {
      expect(Number.isSafeInteger(limit), 'a whole number as the limit', limit)
      return limit as number
    })
    const graph = checkNewGraph(model, payload, own.limit)
    expect(
      payload['load'] !== false || payload['allow'] === undefined,
      'no allow list with load: false',
      payload['allow'],
    )
    return {
      ...own,
      ...optional('ref', payload['ref'], (ref) => checkRootRef(model, ref, graph)),
      ...graph,
      ...optional('by', payload['by'], (by) =>
        Object.fromEntries(Object.entries(fields(by)).map(([name, names]) => [name, list(names, text)])),
      ),
      ...optional('allow', payload['allow'], checkAllow),
      ...(payload['load'] === false && { load: false }),
    }
  },
  upsert: checkUpsert,
  applyChanges(model, { origin, changes }) {
    const fitted = fitChanges(model, changes)
    const inserted = fitted.rows.find(({ before }) => before === null)
    if (inserted === undefined) return { changes: fitted }
    expect(
      entityOfRef(model, refText(origin)).name === inserted.entity,
      `a ref of ${inserted.entity}`,
      origin,
    )
    return { origin: origin as string, changes: fitted }
  },
  expunge: oneRef,
  expungeAll: undefined,
  expire: (model, { ref, attributes }) => ({
    ref: refText(ref),
    ...optional('attributes', attributes, (names) =>
      list(names, (name) => entityOfRef(model, ref as string).fieldNamed(name).name),
    ),
  }),
  expireAll: undefined,
  makeTransient: oneRef,
  makeTransientToDetached: oneRef,
  prune: (_, { keep }) => ({ keep: list(keep, refText) }),
  configure: (_, { info, autoflush }) => ({
    ...optional('info', info, copyJson),
    ...optional('autoflush', autoflush, flag),
  }),
  batch: (model, { actions }) => ({ actions: flattenBatch(model, actions) }),
  undo: undefined,
  redo: undefined,
  began: undefined,
  loaded: (model, { needs, batches, overwrite }): Loaded => ({
    needs: list(needs, (need) => checkNeed(model, need)),
    batches: list(batches, (batch) => checkBatch(model, batch)),
    ...optional('overwrite', overwrite, flag),
  }),
  // The values are checked against the plan, which says what they are.
  flushed: (_, { results }) => ({
    results: list(results, (rows) => list(rows, (row) => list(row, (value) => value as Stored))),
  }),
  savepointCreated: undefined,
  savepointReleased: undefined,
  savepointRolledBack: undefined,
  committed: undefined,
  rolledBack: undefined,
  closed: undefined,
}

const CHECKS_BY_TYPE = new Map(Object.entries(CHECKS).map(([name, check]) => [`varve/${name}`, check]))

const MOST_BATCH_LEVELS = 32

function flattenBatch(
  model: Model,
  actions: unknown,
  into: KnownAction[] = [],
  depth = 0,
  inner = { batches: 0 },
): KnownAction[] {
  expect(Array.isArray(actions), 'a list of actions', actions)
  if (depth > MOST_BATCH_LEVELS)
    throw new Mismatch('the batch contains itself or is nested too deep', 'limit-exceeded')
  for (const given of actions as unknown[]) {
    if (into.length + inner.batches >= model.limits.objects)
      throw new Mismatch(`a batch holds ${model.limits.objects} actions at most`, 'limit-exceeded')
    if (fields(given)['type'] === 'varve/batch') {
      inner.batches++
      flattenBatch(model, fields((given as Fields)['payload'])['actions'], into, depth + 1, inner)
      continue
    }
    const action = checkAction(model, given)
    if (isOutcome(action) || action.type === 'varve/undo' || action.type === 'varve/redo')
      throw new Mismatch(`${action.type} cannot be in a batch`)
    into.push(action)
  }
  return into
}

export function checkAction(model: Model, action: unknown): KnownAction {
  if (!isPlainObject(action) || typeof action['type'] !== 'string') {
    throw new VarveError(
      'invalid-action',
      `Expected an action from createActions(), got ${kindOf(action)}. To say several edits as one, use actions.batch([…]).`,
    )
  }
  noteUse(action)
  if (isSealed(model, action)) return action
  const { type, payload } = action as { type: string; payload: unknown }
  const check = CHECKS_BY_TYPE.get(type)
  if (check === undefined && !CHECKS_BY_TYPE.has(type)) {
    const known = [...CHECKS_BY_TYPE.keys()]
    throw new VarveError('invalid-action', `There is no action ${quoteName(type)}. ${suggest(type, known)}`)
  }
  try {
    return (check === undefined ? { type } : { type, payload: check(model, fields(payload)) }) as KnownAction
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error
    const code = error.code === 'limit-exceeded' ? error.code : 'invalid-action'
    throw new VarveError(code, `The ${type} action is malformed: ${error.reason}.`)
  }
}
