// The spellings of a ref:
//   Author:ada          named by the caller
//   Author~<token>      anonymous
//   Book/3/<ref>        the fourth object of the action that made <ref>
//   Book#7              read from the row with that key, so the same in every session
//   Book@12#7           read from that row again, after the first object left the identity map
import { type ErrorDetails, printable, quoteName, VarveError } from '../errors.js'
import type { Entity, Model } from '../schema/model.js'
import { byStoredKey, describeKey, identityIn, keyIn } from './identity.js'
import { knownBy } from './references.js'
import type { State } from './state.js'
import type { Tracked } from './tracked.js'

const SEPARATOR = /[:#~/@]/
const NESTED = /^[^:#~/@]+\/(\d+)\/(.+)$/s

export function refOf({ entity, origin, ordinal, identity }: Tracked): string {
  if (origin === undefined) return `${entity.name}#${identity}`
  return ordinal === 0 ? origin.ref : `${entity.name}/${ordinal}/${origin.ref}`
}

export function isRef(text: unknown): text is string {
  return typeof text === 'string' && SEPARATOR.test(text)
}

/** Made by `ref()`, and so free to name a new object. */
export function isCallerRef(ref: string): boolean {
  const separator = ref[ref.search(SEPARATOR)]
  return separator === ':' || separator === '~'
}

/** That of an entity, or of one of its subtypes. */
export function nameInRef(ref: string): string {
  return ref.slice(0, ref.search(SEPARATOR))
}

export function entityOfRef(model: Model, ref: string): Entity {
  return model.entityNamed(nameInRef(ref))
}

export function isRefOf(model: Model, entity: Entity, ref: string): boolean {
  const name = nameInRef(ref)
  return name === entity.name || model.subtypeByName.get(name)?.entity === entity
}

export function lookUpRef(state: State, ref: string): Tracked | undefined {
  const end = ref.search(SEPARATOR)
  const entity = state.model.entityNamed(ref.slice(0, end))
  const separator = ref[end]
  const nested = separator === '/' ? NESTED.exec(ref) : null
  let named = separator === '#' && !state.hasNamedKeys ? undefined : state.names.get(ref)
  if (named === undefined && nested !== null) {
    const slots = state.names.get(nested[2]!)
    named = typeof slots === 'object' ? slots[Number(nested[1])] : undefined
  }
  let found: Tracked | undefined
  if (named !== undefined) {
    found = state.objects.get(typeof named === 'number' ? named : named[0]!)
  } else if (separator === '#') {
    const text = ref.slice(end + 1)
    found = byStoredKey(
      state,
      entity,
      entity.key.length === 1 && entity.key[0]!.type.kind === 'integer' ? Number(text) : text,
    )
  }
  return found?.entity === entity && found.state !== 'stub' ? found : undefined
}

export function resolveRef(state: State, ref: string): Tracked {
  const found = lookUpRef(state, ref)
  if (found !== undefined) return found
  throw new VarveError(
    'unknown-ref',
    `This session has no object ${quoteName(ref)}. Each call returns a new session and leaves the old one as it was: ` +
      'keep the returned one, and await a dispatch. Otherwise the object was pruned, or belongs to another session or fork. ' +
      'Each db.transaction has a session of its own: get the row again there, or merge the object.',
    { entity: entityOfRef(state.model, ref).name },
  )
}

/** For messages and reasons: `Shelf 1`, or the ref while there is no key. */
export function describeObject(object: Tracked): string {
  const { entity } = object
  const cells = object.stored ?? object.values
  const unique = knownBy(object)
  if (unique !== undefined) return describeKey(entity.name, keyIn(cells, unique))
  return identityIn(cells, entity.key) === undefined
    ? printable(refOf(object))
    : describeKey(entity.name, keyIn(cells, entity.key))
}

/** The fields of an error about an object. */
export function detailsOf(object: Tracked, attribute?: string): ErrorDetails {
  const { entity } = object
  const cells = object.stored ?? object.values
  return {
    entity: entity.name,
    key: identityIn(cells, entity.key) === undefined ? undefined : keyIn(cells, entity.key),
    attribute,
  }
}
