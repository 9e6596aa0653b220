// Checks a caller's nested data against the schema and copies it into drafts.
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { type ErrorCode, kindOf, quoteName, suggest } from '../errors.js'
import type { Limits } from '../schema/definition.js'
import {
  type Column,
  type Entity,
  type Model,
  namesOf,
  type Relation,
  type Subtype,
} from '../schema/model.js'
import { isRefOf, refOf } from '../state/refs.js'
import { hasEdits } from '../state/tracked.js'
import { type Atomic, parseAtomic } from '../values/atomic.js'
import { Mismatch, type Stored } from '../values/stored.js'
import { parseValid } from '../values/validation.js'
import type { Draft, Target } from './action.js'
import { type Permit, restrict } from './allow.js'
import { asRef, readsWithEditedMembers, Stamp } from './handles.js'
import { faultAt } from './paths.js'
import { isPartialList, isReadOnlyValue } from './read-only-values.js'
import { noteRead } from './reads.js'

export interface FlattenOptions {
  /** `patch` is `new` with a first object that exists. `clean` is a merge with `load: false`. */
  readonly mode: 'new' | 'patch' | 'merge' | 'clean'
  readonly limits: Required<Limits>
  /** That of the objects at the top. */
  readonly subtype?: Subtype | undefined
  readonly permit?: Permit | undefined
  readonly ignoreUnlisted?: boolean
  readonly refuseMissing?: boolean
  /** For some entities, the unique attributes that identify an object as its key does. */
  readonly by?: Readonly<Record<string, readonly string[]>> | undefined
}

interface Visit {
  readonly data: unknown
  readonly entity: Entity
  readonly depth: number
  readonly permit: Permit | undefined
  readonly via: Relation | undefined
  /** Where its index goes: a list and a position, or a draft's links and a relation. */
  readonly container: Target[] | NonNullable<Draft['links']>
  readonly at: number | string
}

export function flatten(
  model: Model,
  entity: Entity,
  data: readonly unknown[],
  isList: boolean,
  reading: FlattenOptions,
): { objects: Draft[]; roots?: number[] } {
  const flattener = new Flattener(model, reading, isList)
  flattener.run(entity, data)
  return flattener.graph
}

/** An object that was read is frozen, so its values are those that a session had: they were checked, or are stored. */
function isAsRead(data: unknown, entity: Entity): boolean {
  return Stamp.sourceOf(data)?.entity === entity
}

class Flattener {
  readonly graph: { objects: Draft[]; roots?: number[] }
  readonly #open: Visit[] = []
  readonly #isMerge: boolean
  /** The objects on the way down, and the depth of each, to see one that contains itself. */
  readonly #path: unknown[] = []
  #depths: Map<unknown, number> | undefined
  #keyless: Map<string, number> | undefined
  #queued = 0

  constructor(
    private readonly model: Model,
    private readonly reading: FlattenOptions,
    isList: boolean,
  ) {
    this.graph = isList ? { objects: [], roots: [] } : { objects: [] }
    this.#isMerge = reading.mode === 'merge' || reading.mode === 'clean'
  }

  run(entity: Entity, data: readonly unknown[]): void {
    const container = this.graph.roots ?? []
    this.#count(data.length, entity)
    for (let at = 0; at < data.length; at++) {
      this.#visit({
        data: data[at],
        entity,
        depth: 0,
        permit: this.reading.permit,
        via: undefined,
        container,
        at,
      })
      while (this.#open.length > 0) this.#visit(this.#open.pop()!)
    }
  }

  #refuse(
    code: ErrorCode,
    entity: Entity,
    attribute: string | undefined,
    problem: string,
    { cause, inside }: Partial<Mismatch> = {},
  ): never {
    const index = this.graph.objects.length - 1
    throw faultAt(index < 0 ? { objects: [] } : this.graph, index, {
      code,
      entity,
      attribute,
      problem,
      cause,
      inside,
    })
  }

  #count(more: number, entity: Entity, attribute?: string): void {
    const most = this.reading.limits.objects
    this.#queued += more
    if (this.#queued > most)
      this.#refuse(
        'limit-exceeded',
        entity,
        attribute,
        `the data has over ${most} objects. Split it, or raise limits.objects.`,
      )
  }

  #visit(visit: Visit): void {
    const { data, entity, permit } = visit
    const values: Record<string, Stored | Atomic> = {}
    const draft: Draft = { entity: entity.name, values }
    const subtype = visit.via === undefined ? this.reading.subtype : visit.via.targetSubtype
    if (subtype !== undefined) draft.subtype = subtype.name
    const index = this.graph.objects.push(draft) - 1
    ;(visit.container as Record<number | string, Target>)[visit.at] = index
    this.#checkObject(visit)
    const firstChild = this.#open.length
    const given = data as Record<string, unknown>
    for (const name in given) {
      const input = given[name]
      if (input === undefined || !Object.prototype.hasOwnProperty.call(given, name)) continue
      const field = entity.fields.get(name)
      if (field === undefined && isReadOnlyValue(given, name)) continue
      if (subtype !== undefined && field === entity.discriminator && input === subtype.value) continue
      const rule = permit?.fields.get(name)
      if (permit !== undefined && rule === undefined && !this.#identifies(entity, field, permit)) {
        if (this.reading.ignoreUnlisted && field !== undefined) continue
        if (field !== undefined)
          this.#refuse('not-allowed', entity, name, 'it is not in the allow list of this merge.')
      }
      if (field === undefined) {
        const hint = suggest(name, (permit ?? entity).fields.keys())
        this.#refuse(
          'unknown-attribute',
          entity,
          quoteName(name).slice(1, -1),
          `there is no such attribute. ${hint}`,
        )
      }
      if (field.field === 'relation') {
        this.#readRelation(visit, draft, field, input, rule as Permit | undefined)
      } else {
        const value = this.#readColumn(entity, field, input, data)
        if (value !== undefined) values[name] = value
      }
    }
    if (this.#isMerge) this.#guard(visit, draft)
    if (this.reading.mode !== 'clean' && (this.reading.mode !== 'patch' || index > 0))
      this.#addDefaults(entity, draft)
    this.#reverseFrom(firstChild)
  }

  /** The stack gives the children back last first, and they should be numbered in their order. */
  #reverseFrom(first: number): void {
    const open = this.#open
    for (let low = first, high = open.length - 1; low < high; low++, high--) {
      const visit = open[low]!
      open[low] = open[high]!
      open[high] = visit
    }
  }

  #checkObject({ data, entity, depth }: Visit): void {
    if (
      typeof data !== 'object' ||
      data === null ||
      Object.prototype.toString.call(data) !== '[object Object]'
    ) {
      const hint = Array.isArray(data) && depth === 0 ? ' For a list, use addAll, mergeAll or upsertAll.' : ''
      this.#refuse('invalid-value', entity, undefined, `expected an object, got ${kindOf(data)}.${hint}`)
    }
    const { limits, mode } = this.reading
    if (depth > limits.depth) {
      this.#refuse(
        'limit-exceeded',
        entity,
        undefined,
        `the data is over ${limits.depth} levels deep. Flatten it, or raise limits.depth.`,
      )
    }
    const seenAt = this.#depths?.get(data)
    if (seenAt !== undefined && seenAt < depth && this.#path[seenAt] === data) {
      this.#refuse(
        'invalid-value',
        entity,
        undefined,
        'the data contains itself. Refer back by key, or by a ref.',
      )
    }
    const source = Stamp.sourceOf(data)
    if (mode === 'clean' && source !== undefined && (hasEdits(source) || readsWithEditedMembers.has(data))) {
      this.#refuse(
        'unflushed-edits',
        entity,
        undefined,
        'load: false takes only clean data, and this object has unflushed edits. Flush it first.',
      )
    }
    this.#path[depth] = data
  }

  #readColumn(entity: Entity, column: Column, input: unknown, data?: unknown): Stored | Atomic | undefined {
    const isVersion = column === entity.version
    if (column.readOnly || isVersion) {
      if (!this.#isMerge)
        this.#refuse(
          'not-allowed',
          entity,
          column.name,
          `it is maintained for you. Leave it out: give only what changes, or use merge, which takes a whole object.${isVersion ? ' To move a version on, change another column.' : ''}`,
        )
      // Data that was read carries these columns. Of them only a version or a key says anything.
      if (!isVersion && !column.isKey && this.reading.mode !== 'clean') return undefined
    }
    if (input === null) {
      // A null version says that the object is new, which a stored row then contradicts.
      if (isVersion && this.reading.mode === 'merge') return null
      if (this.#isMerge && (column.isKey || isVersion)) return undefined
      // Only the reducer knows whether the object has a subtype's column.
      if (column.nullable || column.subtypes || (column.foreignKeys.length > 0 && !column.isKey)) return null
      const hint = column.type.kind === 'json' ? ' For the JSON value null, pass jsonNull.' : ''
      this.#refuse('invalid-value', entity, column.name, `it is not nullable, but got null.${hint}`)
    }
    try {
      const { codec, definition } = column
      const atomic = this.#isMerge ? undefined : parseAtomic(column, input, codec.parse)
      if (definition.validators === undefined || this.reading.mode === 'clean' || isAsRead(data, entity))
        return atomic ?? codec.parse(input)
      if (atomic !== undefined)
        throw new Mismatch('its validator cannot check a value that the database works out')
      return parseValid(definition.validators, codec, input)
    } catch (error) {
      if (error instanceof Mismatch) this.#refuse(error.code, entity, column.name, `${error.reason}.`, error)
      throw error
    }
  }

  #readRelation(
    visit: Visit,
    draft: Draft,
    relation: Relation,
    input: unknown,
    permit: Permit | undefined,
  ): void {
    const { entity, name, target } = relation
    if (this.#isMerge && !relation.cascade.merge) return
    const links = (draft.links ??= {})
    if (relation.toMany !== Array.isArray(input)) {
      this.#refuse(
        'invalid-value',
        entity,
        name,
        `expected ${relation.toMany ? 'an array' : 'one object or null'}, got ${kindOf(input)}.`,
      )
    }
    if (this.reading.mode !== 'new' && isPartialList(relation, input))
      this.#refuse(
        'not-allowed',
        entity,
        name,
        'a list of $values holds only some members, so writing it would remove the others. Use link and unlink.',
      )
    if (input === null) return void (links[name] = null)
    const items = relation.toMany ? (input as unknown[]) : [input]
    this.#count(items.length, entity, name)
    ;(this.#depths ??= new Map()).set(visit.data, visit.depth)
    const container = relation.toMany ? (links[name] = new Array<Target>(items.length)) : links
    for (let position = 0; position < items.length; position++) {
      const data = items[position]
      const at = relation.toMany ? position : name
      // To a merge, an object that was read is data. Under an allow list so is any text: it came from outside.
      const ref =
        permit !== undefined || (this.#isMerge && typeof data !== 'string') ? undefined : asRef(data)
      if (ref === undefined) {
        this.#open.push({
          data,
          entity: target,
          depth: visit.depth + 1,
          permit,
          via: relation,
          container,
          at,
        })
      } else if (isRefOf(this.model, target, ref)) {
        ;(container as Record<number | string, Target>)[at] = ref
      } else {
        this.#refuse('invalid-value', entity, name, `expected an object or a ref of ${target.name}.`)
      }
    }
  }

  /** Such a column is read whether or not an allow list has it. */
  #identifies(entity: Entity, field: Column | Relation | undefined, permit: Permit): boolean {
    if (field?.field !== 'column') return false
    return (
      field.isKey ||
      field === entity.version ||
      (permit.linkOnly && this.reading.by?.[entity.name]?.includes(field.name) === true)
    )
  }

  #guard({ data, entity, permit, via }: Visit, draft: Draft): void {
    const source = Stamp.sourceOf(data)
    if (via !== undefined && source?.entity === entity) noteRead(draft, source)
    // An object with no key can be told from its copies only by where it was read.
    if (source !== undefined && source.stored === undefined) {
      const first = (this.#keyless ??= new Map()).get(refOf(source))
      if (first === undefined) this.#keyless.set(refOf(source), this.graph.objects.length - 1)
      else draft.sameAs = first
    }
    const isGiven = (name: string): boolean => Object.hasOwn(draft.values, name)
    const { refuseMissing, by } = this.reading
    if (refuseMissing && (namesOf(entity.key).some(isGiven) || by?.[entity.name]?.some(isGiven)))
      draft.mustExist = true
    if (permit !== undefined) restrict(draft, entity, permit, via)
  }

  #addDefaults(entity: Entity, draft: Draft): void {
    for (const column of entity.columns) {
      if (column.makeDefault === undefined || Object.hasOwn(draft.values, column.name)) continue
      const value = this.#readColumn(entity, column, column.makeDefault())
      if (value !== undefined) draft.defaults = { ...draft.defaults, [column.name]: value }
    }
  }
}

keepHiddenClass(new Flattener({} as Model, {} as FlattenOptions, false))
