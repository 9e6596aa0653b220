// The session keeps its values of an object whose row has changed since, while a query sorts by the row. So the next
// page must start from the row that the last one found.
import type { Entity, RowBatch, Stored } from '#core'

const found = new WeakMap<object, { readonly entity: Entity; readonly row: readonly Stored[] }>()

export function noteFoundRows(entity: Entity, objects: readonly object[], { rows }: RowBatch): void {
  // Otherwise a listener has taken some out of the session.
  if (objects.length === rows.length)
    objects.forEach((object, at) => found.set(object, { entity, row: rows[at]! }))
}

/** The row in which a page last found an object. */
export function foundRowOf(entity: Entity, object: object): readonly Stored[] | undefined {
  const place = found.get(object)
  return place?.entity === entity ? place.row : undefined
}
