// What a read shows beside its object is no data of the session's, and must never be written back.
import { readsWithEditedMembers, Stamp } from './handles.js'

const readsWithValues = new WeakSet<object>()
const partialLists = new WeakSet<object>()

/** A copy of a read with more fields, or other ones. It names the same object. */
export function withValues(read: object, values: Readonly<Record<string, unknown>>): object {
  const fields = { ...Object.getOwnPropertyDescriptors(read), ...Object.getOwnPropertyDescriptors(values) }
  const copy = Object.defineProperties({}, fields)
  readsWithValues.add(Object.freeze(new Stamp(copy, Stamp.sourceOf(read)!, Stamp.shapeOf(read))))
  if (readsWithEditedMembers.has(read)) readsWithEditedMembers.add(copy)
  return copy
}

export function isReadOnlyValue(data: object, name: string): boolean {
  return readsWithValues.has(data) && !Stamp.sourceOf(data)!.entity.fields.has(name)
}

/** Marks some of the members of a collection, so that they are never taken for all of them. */
export function asPartialList(members: readonly object[]): readonly object[] {
  partialLists.add(Object.freeze(members))
  return members
}

export function isPartialList(value: unknown): boolean {
  return partialLists.has(value as object)
}
