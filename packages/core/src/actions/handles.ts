import { kindOf, VarveError } from '../errors.js'
import type { Ref } from '../schema/infer.js'
import { isRef, refOf } from '../state/refs.js'
import type { Tracked } from '../state/tracked.js'

let processToken: string | undefined
let refCount = 0

/** The end of an anonymous ref. It differs between runs. */
export const ANONYMOUS_TOKEN = /~[0-9a-z]{11}-[0-9a-z]+$/

/**
 * Makes a ref for an object that an action is about to create or merge. A name must be unique within a session;
 * without one the ref is unique anywhere.
 *
 * @example
 * const ada = ref('Author', 'ada') // 'Author:ada'
 */
export function ref<E extends string>(entity: E, name?: string | number): Ref<E> {
  if (typeof entity !== 'string' || isRef(entity)) {
    throw new VarveError(
      'unknown-entity',
      `ref() takes the name of an entity, not ${isRef(entity) ? 'a ref' : kindOf(entity)}.`,
    )
  }
  if (name !== undefined) return `${entity}:${name}` as Ref<E>
  processToken ??= Array.from(crypto.getRandomValues(new Uint8Array(11)), (byte) =>
    (byte % 36).toString(36),
  ).join('')
  return `${entity}~${processToken}-${(refCount++).toString(36)}` as Ref<E>
}

class OnExisting {
  constructor(object: object) {
    return object
  }
}

/** Adds private fields to a plain object, so that an object that was read is a handle and yet plain data. */
export class Stamp extends OnExisting {
  #source: Tracked
  readonly #shape: string

  constructor(object: object, source: Tracked, shape: string) {
    super(object)
    this.#source = source
    this.#shape = shape
  }

  /** The object of a session that `value` was read from. */
  static sourceOf(value: unknown): Tracked | undefined {
    return typeof value === 'object' && value !== null && #source in value ? value.#source : undefined
  }

  static shapeOf(read: object): string {
    return (read as Stamp).#shape
  }

  /** Ties a read that still holds to a later copy of its object, so that it does not keep every earlier one alive. */
  static renew(read: object, source: Tracked): void {
    ;(read as Stamp).#source = source
  }
}

/** The reads that show a collection with unflushed edits. */
export const readsWithEditedMembers = new WeakSet<object>()

export function asRef(handle: unknown): string | undefined {
  if (isRef(handle)) return handle
  const source = Stamp.sourceOf(handle)
  return source && refOf(source)
}

export function refOfHandle(handle: unknown): string {
  const found = asRef(handle)
  if (found !== undefined) return found
  const hint =
    handle === undefined
      ? ' If it came from get(), there is no such row.'
      : typeof handle === 'string'
        ? ' The name of an entity is not an object: get the object first, or use merge.'
        : kindOf(handle) === 'an object'
          ? ' A copy of an object that was read is only data: pass the original, or use merge.'
          : ''
  throw new VarveError(
    'unknown-ref',
    `Expected a ref or an object that was read, got ${kindOf(handle)}.${hint}`,
  )
}
