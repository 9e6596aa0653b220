// Finds the parent that the values of a foreign key name. For one to a primary key that is the identity map's job.
// For one to a unique key, `State.referenced` remembers who last had each value, and readers check that it still does.
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import type { Identity } from '../values/stored.js'
import { byCurrentKey, byStoredKey, lookupName, sharedIdentity, sharedSpelling } from './identity.js'
import { isColumnExpired, type State } from './state.js'
import { differsIn, type Tracked } from './tracked.js'

export function isToPrimaryKey({ parent, references }: ForeignKey): boolean {
  return references === parent.key
}

/** A change of it is handed down to children. */
export function isHandedDown({ isKey, isReferenced }: Column): boolean {
  return isKey || isReferenced === true
}

/** Whether a stored parent has another value than its row in what a foreign key refers to. */
export function isReferenceEdited(parent: Tracked, { references }: ForeignKey): boolean {
  return parent.stored !== undefined && differsIn(parent, references)
}

/** Whether a stored object has a new primary key, or a new unique key that others refer to. */
export function isAnyKeyEdited(object: Tracked): boolean {
  const { stored, entity } = object
  if (stored === undefined) return false
  return differsIn(object, entity.key) || entity.referenced.some((columns) => differsIn(object, columns))
}

export function isReferenceExpired(state: State, parent: Tracked, references: readonly Column[]): boolean {
  return references.some((column) => !column.isKey && isColumnExpired(state, parent, column))
}

/** The identity of a stub whose row is known only by a unique key. No primary key has a NUL in its text. */
export function stubIdentity(references: readonly Column[], identity: Identity): string {
  return `\0${references.map(({ index }) => index).join()}/${identity}`
}

/** The unique key under which a stub is filed. Undefined for any that is filed under its primary key. */
export function knownBy({ entity, identity }: Tracked): readonly Column[] | undefined {
  if (entity.referenced.length === 0 || typeof identity !== 'string') return undefined
  return entity.referenced.find((references) => identity.startsWith(stubIdentity(references, '')))
}

/** The value as it is spelt, and then the spelling that it shares with those equal to it. */
export function spellingsOf(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  identity: Identity,
): Identity[] {
  const shared = sharedSpelling(state, entity, columns, identity)
  return shared === identity ? [identity] : [identity, shared]
}

function remembered(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  identity: Identity,
  cells: 'stored' | 'values',
): Tracked | undefined {
  const spellings = spellingsOf(state, entity, columns, identity)
  for (const each of spellings) {
    const slot = state.referenced.get(cells + lookupName(entity, columns, each))
    const object = slot === undefined ? undefined : state.objects.get(slot)
    if (object?.state !== 'persistent' && (cells === 'stored' || object?.state !== 'pending')) continue
    if (sharedIdentity(state, entity, columns, object[cells]!) === spellings.at(-1)) return object
  }
  return undefined
}

/** The object whose row has a unique value. One that is expired may have lost it, and does not count. */
export function holderOf(
  state: State,
  entity: Entity,
  references: readonly Column[],
  identity: Identity,
): Tracked | undefined {
  const holder = remembered(state, entity, references, identity, 'stored')
  return holder === undefined || isReferenceExpired(state, holder, references) ? undefined : holder
}

export function stubsOf(
  state: State,
  entity: Entity,
  references: readonly Column[],
  identity: Identity,
): Tracked[] {
  const stubs = state.identities.get(entity.index)
  return spellingsOf(state, entity, references, identity)
    .flatMap((each) => stubs?.get(stubIdentity(references, each)) ?? [])
    .map((slot) => state.objects.get(slot)!)
}

/** The object or the stub for the row that a stored child refers to. */
export function storedParent(state: State, foreignKey: ForeignKey, identity: Identity): Tracked | undefined {
  const { parent, references } = foreignKey
  if (isToPrimaryKey(foreignKey)) return byStoredKey(state, parent, identity)
  return holderOf(state, parent, references, identity) ?? stubsOf(state, parent, references, identity)[0]
}

/** The object or the stub that a value names once the session is flushed. */
export function currentParent(state: State, foreignKey: ForeignKey, identity: Identity): Tracked | undefined {
  const { parent, references } = foreignKey
  if (isToPrimaryKey(foreignKey)) return byCurrentKey(state, parent, identity)
  const next = remembered(state, parent, references, identity, 'values')
  return next !== undefined && takesValue(next, references) ? next : storedParent(state, foreignKey, identity)
}

/** Whether the next flush gives its row a new value in these columns. */
export function takesValue(object: Tracked, references: readonly Column[]): boolean {
  return object.state === 'pending' || (object.state === 'persistent' && differsIn(object, references))
}

/** Whether two objects or stubs stand for the row that one value of a foreign key names. */
export function areSameParent(
  state: State,
  { parent, references }: ForeignKey,
  a: Tracked,
  b: Tracked,
): boolean {
  if (a.identity === undefined || b.identity === undefined) return false
  const columns = knownBy(a) === undefined && knownBy(b) === undefined ? parent.key : references
  return (
    sharedIdentity(state, parent, columns, a.stored!) === sharedIdentity(state, parent, columns, b.stored!)
  )
}
