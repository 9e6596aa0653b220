import { Stamp } from '../actions/handles.js'
import { plainObjectMaker } from '../collections/hidden-classes.js'
import { type Entity, namesOf } from '../schema/model.js'
import type { Tracked } from '../state/tracked.js'

type Maker = () => Record<string, unknown>

const MOST_MAKERS = 200
const makers = new WeakMap<Entity, Map<string, Maker>>()

/** Makes the empty objects for the reads of an entity with these relations and hidden columns. */
export function blankReads(entity: Entity, included: readonly string[]): Maker {
  let known = makers.get(entity)
  if (known === undefined || known.size > MOST_MAKERS) makers.set(entity, (known = new Map()))
  const fill = (fields: Record<string, unknown>): object => {
    for (const name of [...namesOf(entity.selected), ...included]) fields[name] = null
    return Object.freeze(new Stamp(fields, {} as Tracked, ''))
  }
  const name = included.join()
  if (!known.has(name)) known.set(name, plainObjectMaker(fill))
  return known.get(name)!
}
