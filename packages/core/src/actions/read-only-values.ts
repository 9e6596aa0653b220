// What a read shows beside its object is no data of the session's, and must never be written back.
import type { Relation } from '../schema/model.js'
import { readsWithEditedMembers, Stamp } from './handles.js'

const readsWithValues = new WeakSet<object>()
/** The partial lists, and the objects in them. */
const listed = new WeakMap<object, Relation>()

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
  const list = Object.freeze(members.map((member) => withValues(member, {})))
  for (const each of [list, ...list]) listed.set(each, relation)
  return list
}

export function isPartialList(relation: Relation, given: unknown): boolean {
  return (
    Array.isArray(given) &&
    (listed.has(given) || given.some((each) => listed.get(each as object) === relation))
  )
}
