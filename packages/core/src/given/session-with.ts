import type { Draft, DraftValues, MergePayload } from '../actions/action.js'
import { ref } from '../actions/handles.js'
import { checkOptions, kindOf, quoteName, suggest, VarveError } from '../errors.js'
import type { EntityName, MergeData } from '../schema/infer.js'
import { type Column, type Entity, type Model, namesOf, type Subtype } from '../schema/model.js'
import { modelOf, type Schema } from '../schema/schema.js'
import { createSession, SESSION_OPTIONS, type SessionOptions } from '../session/create.js'
import { createActions, type Session, stateOf } from '../session/session.js'
import { reduce } from '../session/steps.js'
import { describeKey } from '../state/identity.js'
import { scopeIn } from '../state/scope.js'
import type { State } from '../state/state.js'
import { serialize } from '../storage/serialize.js'
import type { StoredSession } from '../storage/session-format.js'
import type { Stored } from '../values/stored.js'
import { defaultOf, Filler } from './filler.js'
import { withNoOtherRows, withoutHistory } from './given-rows.js'
import { checkLinksKept } from './kept-links.js'
import { withPositions } from './positions.js'
import { withWholeLists } from './whole-lists.js'

function checkRows({ entityByName, subtypeByName }: Model, rows: unknown): void {
  const refuse = (problem: string, entity?: string): never => {
    throw new VarveError('invalid-option', `sessionWith(): ${problem}`, { entity })
  }
  if (typeof rows !== 'object' || rows === null || Array.isArray(rows))
    refuse(`the rows must be an object with a list for each entity, not ${kindOf(rows)}.`)
  for (const [name, list] of Object.entries(rows as object)) {
    if (!entityByName.has(name) && !subtypeByName.has(name))
      refuse(`the schema has no entity ${quoteName(name)}. ${suggest(name, entityByName.keys())}`)
    if (list !== undefined && typeof list?.[Symbol.iterator] !== 'function')
      refuse(`the rows of ${name} must be an array, not ${kindOf(list)}.`, name)
  }
}

function lacking(
  entity: Entity,
  subject: string,
  columns: readonly Column[],
  code: 'not-persisted' | 'missing-value',
  path?: string,
): VarveError {
  const names = namesOf(columns)
  const message = `sessionWith(): ${subject} lacks ${names.join(', ')}. Give ${names.length > 1 ? 'them' : 'it'}, or pass { fill: true }.`
  return new VarveError(code, message, { entity: entity.name, attribute: names[0], path })
}

/** For each object of nested data, its place there, the columns that take their values from a link, and those that give them. */
function nestingOf(
  model: Model,
  name: string,
  { objects, roots = [] }: MergePayload,
): { paths: string[]; linked: Set<Column>[]; referenced: Set<Column>[] } {
  const paths: string[] = []
  const [linked, referenced] = [0, 1].map(() => objects.map(() => new Set<Column>())) as [
    Set<Column>[],
    Set<Column>[],
  ]
  roots.forEach((root, at) => (paths[root] = `${name}[${at}]`))
  objects.forEach(({ entity, links = {} }, own) => {
    for (const [relationName, targets] of Object.entries(links)) {
      const { kind, side, toMany } = model.entityNamed(entity).relationNamed(relationName)
      for (const [at, target] of [targets ?? []].flat().entries()) {
        if (typeof target === 'number')
          paths[target] ??= `${paths[own]}.${relationName}${toMany ? `[${at}]` : ''}`
        for (const column of side.foreignKey?.columns ?? [])
          linked[kind === 'belongsTo' ? own : (target as number)]?.add(column)
        for (const column of side.references)
          referenced[kind === 'belongsTo' ? (target as number) : own]?.add(column)
      }
    }
  })
  return { paths, linked, referenced }
}

function withKeys(
  { model, settings }: State,
  name: string,
  payload: MergePayload,
  filler: Filler | undefined,
): MergePayload {
  const { paths, linked, referenced } = nestingOf(model, name, payload)
  const objects = payload.objects.map((draft, at) => {
    const entity = model.entityNamed(draft.entity)
    const scoped = scopeIn(settings, entity).map(([column]) => column)
    const missing = [...new Set([...entity.key, ...referenced[at]!])].filter(
      (column) =>
        (draft.values[column.name] ?? null) === null && !linked[at]!.has(column) && !scoped.includes(column),
    )
    if (missing.length === 0) return draft
    if (filler === undefined)
      throw lacking(
        entity,
        `the ${entity.name} at ${paths[at]} has no key: it`,
        missing,
        'not-persisted',
        paths[at],
      )
    return {
      ...draft,
      values: {
        ...draft.values,
        ...Object.fromEntries(missing.map((column) => [column.name, filler.fresh(entity, column)])),
      },
    }
  })
  return { ...payload, objects }
}

/** That of a row, or for a parent that is made up one that its children can have. */
function subtypeFor(
  { discriminator, subtypes, sides }: Entity,
  row: DraftValues,
  collections: readonly string[],
): Subtype | undefined {
  const fits = (subtype: Subtype): boolean =>
    sides.every(
      ({ id, ownerSubtypes }) => !collections.includes(id) || (ownerSubtypes?.includes(subtype) ?? true),
    )
  return (
    discriminator && (subtypes.get(row[discriminator.name] as Stored) ?? [...subtypes.values()].find(fits))
  )
}

/** What the rows of a session lack, and with `complete` the parents that they point at and that are not there. */
function restOf<S extends Schema>(
  session: Session<S>,
  complete: boolean,
  filler: Filler | undefined,
): Draft[] {
  const { objects } = JSON.parse(serialize(session)) as StoredSession
  return objects.flatMap(({ entity: name, state, row: given = {}, collections = {} }, place) => {
    const entity = modelOf(session.schema).entityNamed(name)
    const subtype = subtypeFor(entity, given, Object.keys(collections))
    const row = subtype === undefined ? given : { ...given, [entity.discriminator!.name]: subtype.value }
    const known = [entity.key, ...entity.referenced].find((columns) =>
      columns.every(({ name }) => name in row),
    )!
    const key = known.map((column) => row[column.name] as Stored)
    const isParent = state === 'unread'
    if (isParent && !complete) return []
    if (isParent && filler === undefined) {
      const child = objects.find(({ rowParents = {} }) => Object.values(rowParents).includes(place))
      const message = `sessionWith(): the rows are complete, but ${describeKey(name, key)} is missing, which a ${child?.entity ?? 'row'} refers to. Give it, or pass { fill: true }.`
      throw new VarveError('missing-value', message, { entity: name, key })
    }
    const missing = (filler ? entity.columns : entity.selected).filter(
      (column) => row[column.name] === undefined && (column.subtypes?.includes(subtype!) ?? true),
    )
    const values = missing.map((column) => {
      const value =
        scopeIn(stateOf(session).settings, entity).find(([own]) => own === column)?.[1] ?? defaultOf(column)
      if (value !== undefined && !(value === null && subtype?.required.includes(column))) return value
      return isParent && column.foreignKeys.length > 0
        ? filler?.shared(entity, column)
        : filler?.fresh(entity, column)
    })
    if (values.includes(undefined))
      throw lacking(
        entity,
        describeKey(name, key),
        missing.filter((_, at) => values[at] === undefined),
        'missing-value',
      )
    const added = Object.fromEntries(missing.map((column, at) => [column.name, values[at]!]))
    return missing.length === 0 && !isParent ? [] : [{ entity: name, values: { ...row, ...added } }]
  })
}

/**
 * A session that holds rows as if it had loaded them: persistent, with nothing to flush. A nested relation counts as
 * loaded in full. It also takes the options of `createSession`.
 *
 * @example
 * sessionWith(schema, { Author: [{ name: 'Ada', books: [{ title: 'Notes' }] }] }, { complete: true, fill: true })
 */
export function sessionWith<S extends Schema>(
  schema: S,
  rows: { readonly [E in EntityName<S>]?: readonly MergeData<S, E>[] },
  options: SessionOptions & {
    /** These rows are all there is: every collection is loaded, and any other key is free. The default is false. */
    readonly complete?: boolean
    /** Makes up the keys and the required columns that are left out. The default is false. */
    readonly fill?: boolean
  } = {},
): Session<S> {
  const model = modelOf(schema)
  checkRows(model, rows)
  checkOptions('sessionWith()', options, [...SESSION_OPTIONS, 'complete', 'fill'])
  const { complete = false, fill = false, ...settings } = options
  for (const flag of [complete, fill])
    if (typeof flag !== 'boolean')
      throw new VarveError('invalid-option', `complete and fill are booleans, not ${kindOf(flag)}.`)
  const actions = createActions(schema)
  const payloads = Object.entries(rows).map(
    ([name, data = []]) =>
      [
        name,
        actions.mergeAll(name as EntityName<S>, data as never[], { load: false }).payload as MergePayload,
      ] as const,
  )
  const filler = fill
    ? new Filler(
        model,
        payloads.flatMap(([, { objects }]) => objects),
      )
    : undefined
  let session: Session<S> = createSession(schema, settings)
  const take = (payload: MergePayload): unknown =>
    (session = reduce(session, { type: 'varve/merge', payload }))
  const keyed = payloads.map(([name, payload]) =>
    withKeys(stateOf(session), name, withPositions(model, withWholeLists(model, payload)), filler),
  )
  keyed.forEach(take)
  if (keyed.some(({ objects }) => objects.some(({ links }) => links !== undefined)))
    checkLinksKept(model, keyed, JSON.parse(serialize(session)) as StoredSession)
  while (complete || fill) {
    const objects = restOf(session, complete, filler)
    if (objects.length === 0) break
    take({ origin: ref(objects[0]!.entity), objects, roots: [...objects.keys()], load: false })
  }
  return withoutHistory(complete ? withNoOtherRows(session) : session)
}
