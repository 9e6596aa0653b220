import { Stamp } from '../actions/handles.js'
import { type Entity, namesOf } from '../schema/model.js'
import type { Tracked } from '../state/tracked.js'

type Fields = Record<string, unknown>

const MOST_MOULDS = 200

/** Makes the plain objects for one kind of read. */
export class Mould {
  /** From a constructor an object has room for its fields within itself, which `{}` has only for four. */
  readonly #Plain = function () {} as unknown as new () => Fields
  /** Keeps the hidden class of these reads alive, as `keepSpecimen` does for a class. */
  readonly specimen: object

  constructor(names: readonly string[]) {
    this.#Plain.prototype = Object.prototype
    const fields = this.blank()
    for (const name of names) fields[name] = null
    this.specimen = Object.freeze(new Stamp(fields, {} as Tracked, ''))
  }

  blank(): Fields {
    return new this.#Plain()
  }
}

const moulds = new WeakMap<Entity, Map<string, Mould>>()

export function mouldFor(entity: Entity, relations: readonly string[]): Mould {
  let known = moulds.get(entity)
  if (known === undefined || known.size > MOST_MOULDS) moulds.set(entity, (known = new Map()))
  const name = relations.join()
  if (!known.has(name)) known.set(name, new Mould([...namesOf(entity.columns), ...relations]))
  return known.get(name)!
}
