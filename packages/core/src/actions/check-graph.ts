// Checks the drafts of an action from outside, and copies them.
import type { Column, Entity, Model } from '../schema/model.js'
import { entityOfRef, isRef } from '../state/refs.js'
import { type Atomic, parseAtomic } from '../values/atomic.js'
import { Mismatch, type Stored } from '../values/stored.js'
import type { AllowEntry, Draft, DraftValues, Graph, Target } from './action.js'
import { expect, type Fields, fields, list, refText, text } from './shapes.js'

export function reviveCell(column: Column, value: unknown): Stored {
  return value === null ? null : column.codec.revive(value)
}

export function checkValues(entity: Entity, given: unknown): DraftValues {
  const values: Record<string, Stored | Atomic> = {}
  for (const name in fields(given)) {
    const column = entity.columnNamed(name)
    const value = (given as Fields)[name]
    values[name] =
      (value === null ? undefined : parseAtomic(column, value, column.codec.revive)) ??
      reviveCell(column, value)
  }
  return values
}

export function checkGraph(
  model: Model,
  { origin, objects, roots }: Fields,
  most = model.limits.objects,
): Graph {
  expect(Array.isArray(objects), 'a list of objects', objects)
  const given = objects as unknown[]
  if (given.length > most)
    throw new Mismatch(`it has over ${most} objects. Split it, or raise limits.objects`, 'limit-exceeded')
  const index = (value: unknown): number => {
    expect(Number.isInteger(value) && given[value as number] !== undefined, 'the index of an object', value)
    return value as number
  }
  const drafts = list(given, (item, place): Draft => {
    const {
      entity: name,
      values,
      subtype,
      defaults,
      links,
      mustExist,
      mustBelong,
      linkOnly,
      pinned,
      sameAs,
      read,
      readAt,
    } = fields(item)
    const entity = model.entityNamed(name)
    const draft: Draft = { entity: entity.name, values: checkValues(entity, values) }
    if (subtype !== undefined) {
      draft.subtype = text(subtype)
      expect(
        model.subtypeByName.get(draft.subtype)?.entity === entity,
        `a subtype of ${entity.name}`,
        subtype,
      )
    }
    if (defaults !== undefined) draft.defaults = checkValues(entity, defaults)
    if (mustExist === true) draft.mustExist = true
    if (mustBelong === true) draft.mustBelong = true
    if (linkOnly === true) draft.linkOnly = true
    if (pinned !== undefined) draft.pinned = list(pinned, (attribute) => entity.columnNamed(attribute).name)
    if (sameAs !== undefined) {
      draft.sameAs = index(sameAs)
      const fits = draft.sameAs < place && fields(given[draft.sameAs])['entity'] === name
      expect(fits, `the index of an earlier ${entity.name}`, sameAs)
    }
    if (read !== undefined) {
      expect(entityOfRef(model, refText(read)) === entity, `a ref of ${entity.name}`, read)
      draft.read = read as string
    }
    if (readAt !== undefined) {
      const [lineage, revision] = list(readAt, (part) => part)
      expect(Number.isSafeInteger(revision), 'the number of a revision', revision)
      draft.readAt = [text(lineage), revision as number]
    }
    if (links === undefined) return draft
    draft.links = {}
    for (const [attribute, targets] of Object.entries(fields(links))) {
      const relation = entity.relationNamed(attribute)
      const target = (value: unknown): Target => {
        const named = isRef(value) ? entityOfRef(model, value).name : fields(given[index(value)])['entity']
        if (named !== relation.target.name)
          expect(false, `a ${relation.target.name} for ${entity.name}.${attribute}`, value)
        return value as Target
      }
      draft.links[attribute] = relation.toMany
        ? list(targets, target)
        : targets === null
          ? null
          : target(targets)
    }
    return draft
  })
  expect(roots !== undefined || drafts.length > 0, 'at least one object', objects)
  const graph = origin === undefined ? { objects: drafts } : { origin: refText(origin), objects: drafts }
  return roots === undefined ? graph : { ...graph, roots: list(roots, index) }
}

/** A ref that names the first object must be of its entity. */
export function checkRootRef(model: Model, ref: unknown, graph: Graph): string {
  const entity = graph.objects[0]?.entity
  if (entity !== undefined && entityOfRef(model, refText(ref)).name !== entity)
    expect(false, `a ref of ${entity}`, ref)
  return ref as string
}

export function checkNewGraph(model: Model, payload: Fields, most?: number): Graph {
  const graph = checkGraph(model, payload, most)
  checkRootRef(model, graph.origin, graph)
  return graph
}

export function checkAllow(given: unknown): AllowEntry[] {
  const entries = list(given, fields)
  expect(entries.length > 0, 'an allow list with an entry', given)
  for (const rule of entries.flatMap((entry) => Object.values(entry)))
    expect(
      rule === true || (typeof rule === 'number' && rule in entries),
      'true or the index of an entry',
      rule,
    )
  return entries.map((entry) => ({ ...entry }) as AllowEntry)
}
