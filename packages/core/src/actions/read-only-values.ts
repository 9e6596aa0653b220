// What a read shows beside its object is no data of the session's, and must never be written back.
import type { Relation } from '../schema/model.js'
import { isPlainObject } from '../values/stored.js'
import { readsWithEditedMembers, Stamp } from './handles.js'

const readsWithValues = new WeakSet<object>()
/** The partial lists, and the objects in them. */
const listed = new WeakMap<object, Relation>()

/** The arrays that the methods of a partial list gave, and the plain objects in them. */
const derived = new WeakMap<object, Relation>()

type ArrayMethod = (this: unknown[], ...given: unknown[]) => unknown[]

/** A copy of an object can carry no mark that stays unseen, so it is the list that marks what is made from it. */
const MARKING_METHODS: PropertyDescriptorMap = Object.fromEntries(
  ['map', 'flatMap', 'filter', 'slice', 'concat', 'toSorted', 'toReversed', 'toSpliced', 'with']
    .filter((name) => name in Array.prototype)
    .map((name) => {
      const value: ArrayMethod = function (...given) {
        const result = (Reflect.get(Array.prototype, name) as ArrayMethod).apply(this, given)
        const relation = listed.get(this) ?? derived.get(this)
        if (relation === undefined) return result
        // What the others add is the caller's own, and may stand in a whole list too.
        for (const each of name === 'map' || name === 'flatMap' ? result : [])
          if (isPlainObject(each) && Stamp.sourceOf(each) === undefined) derived.set(each, relation)
        derived.set(result, relation)
        return Object.defineProperties(result, MARKING_METHODS)
      }
      return [name, { value, writable: true, configurable: true }]
    }),
)

/** A copy of a read with more fields, or other ones. It names the same object. */
export function withValues(read: object, values: Readonly<Record<string, unknown>>): object {
  const source = Stamp.sourceOf(read)!
  // A column that decodes anew on each use is a getter.
  const copy = source.entity.columns.some(({ codec }) => codec.readsMutable)
    ? Object.defineProperties(
        {},
        { ...Object.getOwnPropertyDescriptors(read), ...Object.getOwnPropertyDescriptors(values) },
      )
    : { ...read, ...values }
  readsWithValues.add(Object.freeze(new Stamp(copy, source, Stamp.shapeOf(read))))
  if (readsWithEditedMembers.has(read)) readsWithEditedMembers.add(copy)
  return copy
}

export function isReadOnlyValue(data: object, name: string): boolean {
  return readsWithValues.has(data) && !Stamp.sourceOf(data)!.entity.fields.has(name)
}

/** Marks some of the members of a collection, so that neither they nor a copy of their list is taken for all of them. */
export function asPartialList(relation: Relation, members: readonly object[]): readonly object[] {
  const list = Object.freeze(
    Object.defineProperties(
      members.map((member) => withValues(member, {})),
      MARKING_METHODS,
    ),
  )
  for (const each of [list, ...list]) listed.set(each, relation)
  return list
}

export function isPartialList(relation: Relation, given: unknown): boolean {
  const isMarked = (value: object): boolean => (listed.get(value) ?? derived.get(value)) === relation
  return Array.isArray(given) && (listed.has(given) || isMarked(given) || given.some(isMarked))
}
