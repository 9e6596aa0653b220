// Keeps one object for a row whose key has several spellings. The database says which spellings are equal.
import { HashMap } from '../collections/hash-map.js'
import type { Owner } from '../collections/owner.js'
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity, oppositeSide } from '../schema/model.js'
import type { Identity, KeyValues } from '../values/stored.js'
import type { Editor } from './editor.js'
import { displaceOthers, followsNewKey, handDownKey, moveChildren } from './foreign-keys.js'
import { byCurrentKey, identityIn, lookupName, sharedSpelling } from './identity.js'
import { addCandidate, candidatesOf, editMembers, expireMembers } from './members.js'
import { isPairEdited, pairFrom, putPair, slotsFrom, touchPair } from './pairs.js'
import { remember } from './reference-index.js'
import { holderOf, isAnyKeyEdited, stubIdentity, stubsOf } from './references.js'
import { isExpired, type State } from './state.js'
import { type Tracked } from './tracked.js'

function lead(editor: Editor, name: string, to: Identity | undefined): void {
  const { spellings } = editor.state
  const next = to === undefined ? to : String(to)
  if (spellings.get(name) !== next) editor.assign({ spellings: spellings.set(name, next, editor.owner) })
}

/** Makes a spelling the one to which all that are equal to it lead. */
export function preferSpelling(
  editor: Editor,
  entity: Entity,
  columns: readonly Column[],
  identity: Identity,
): void {
  const shared = sharedSpelling(editor.state, entity, columns, identity)
  if (shared === identity) return
  lead(editor, lookupName(entity, columns, identity), undefined)
  lead(editor, lookupName(entity, columns, shared), identity)
}

/** Notes that the values are equal. Stubs that turn out to stand for one row become one object. */
export function takeSpellings(
  editor: Editor,
  entity: Entity,
  columns: readonly Column[],
  keys: readonly KeyValues[],
): void {
  const { state } = editor
  const given = keys.map((key) => identityOfKey(columns, key))
  const all = [...new Set([...given, ...given.map((each) => sharedSpelling(state, entity, columns, each))])]
  if (all.length < 2) return
  const references = entity.referenced.find(
    (each) => lookupName(entity, each, '') === lookupName(entity, columns, ''),
  )
  if (references !== undefined) return takeReferenceSpellings(editor, entity, references, all)
  const heldIn = (index: 'identities' | 'pendingIdentities'): Tracked[] =>
    columns !== entity.key
      ? []
      : all.flatMap((each) => state[index].get(entity.index)?.get(each) ?? []).map((slot) => editor.get(slot))
  const [allMapped, pending] = [heldIn('identities'), heldIn('pendingIdentities')[0]]
  const mapped = allMapped.find((object) => object.state !== 'stub') ?? allMapped[0]
  const isPending = pending !== undefined && mapped?.state !== 'persistent'
  const preferred = (isPending ? pending.pendingIdentity : mapped?.identity) ?? all[0]!
  for (const each of all)
    lead(editor, lookupName(entity, columns, each), each === preferred ? undefined : preferred)
  for (const stub of allMapped)
    if (stub.state === 'stub' && stub !== mapped) absorb(editor, stub.slot, mapped!.slot)
  if (!isPending || mapped === undefined) return
  // As when the two are spelt alike: links that are edits go to the new object, and the stub waits for the flush.
  const stub = editor.edit(mapped.slot)
  stub.values = stub.stored = stub.stored!.map((cell, at) =>
    entity.columns[at]?.isKey ? pending.values[at] : cell,
  )
  respell(editor, stub.slot)
  moveChildren(editor, stub, pending.slot, followsNewKey)
}

/** For a unique key that foreign keys refer to. */
function takeReferenceSpellings(
  editor: Editor,
  entity: Entity,
  references: readonly Column[],
  all: readonly Identity[],
): void {
  const { state } = editor
  const stubs = all.flatMap(
    (each) => state.identities.get(entity.index)?.get(stubIdentity(references, each)) ?? [],
  )
  const holder = all.flatMap((each) => holderOf(state, entity, references, each) ?? [])[0]
  const kept = holder?.slot ?? stubs[0]
  const preferred = kept === undefined ? all[0]! : identityIn(editor.get(kept).stored!, references)!
  for (const each of new Set([...all, preferred]))
    lead(editor, lookupName(entity, references, each), each === preferred ? undefined : preferred)
  for (const stub of stubs) if (stub !== kept) absorb(editor, stub, kept!)
}

/** An object whose row is known to have a unique key takes the place of the stubs that stood for it. */
export function claimReferences(editor: Editor, slot: number): void {
  const { state } = editor
  const object = editor.get(slot)
  const { entity, stored } = object
  remember(editor, object, 'stored')
  for (const references of entity.referenced) {
    const identity = identityIn(stored!, references)
    if (identity === undefined || holderOf(state, entity, references, identity)?.slot !== slot) continue
    for (const stub of stubsOf(state, entity, references, identity)) absorb(editor, stub.slot, slot)
  }
}

/** Hands all that points at a stub to another object for the same row. */
function absorb(editor: Editor, from: number, to: number): void {
  const { state } = editor
  const stub = editor.edit(from)
  editor.unidentify(stub)
  moveChildren(editor, stub, to)
  for (const side of stub.entity.allSides) {
    const { end, foreignKey } = side
    const members = candidatesOf(stub, side)
    if (members.some((slot) => isExpired(state, editor.get(slot)))) expireMembers(editor, to, side)
    const keeper = stub.members?.[side.index]?.displacedBy
    if (keeper !== undefined) {
      editMembers(editor, from, side).displacedBy = undefined
      displaceOthers(editor, to, foreignKey!, keeper)
    }
    for (const other of end === undefined ? [] : members) {
      const pair = pairFrom(state, end!, from, other)
      if (pair === undefined) continue
      putPair(editor, { ...pair, present: false, stored: false })
      if (!isPairEdited(pair) && pairFrom(state, end!, to, other) !== undefined) continue
      const moved = { ...pair, slots: slotsFrom(end!, to, other) }
      putPair(editor, moved)
      if (isPairEdited(moved)) touchPair(editor, moved)
      addCandidate(editor, to, side, other)
      addCandidate(editor, other, oppositeSide(end!), to)
    }
  }
  if (isAnyKeyEdited(editor.get(to))) handDownKey(editor, to)
}

/** Files an object under the spelling that its stored key has now. Its ref stays. */
export function respell(editor: Editor, slot: number): void {
  const { entity, stored, identity: old } = editor.get(slot)
  const identity = identityIn(stored!, entity.key)!
  if (identity === old) return
  const object = editor.edit(slot)
  editor.unidentify(object)
  editor.identify(object, identity)
  preferSpelling(editor, entity, entity.key, identity)
}

/** The spellings of the keys that the session still holds. */
export function keptSpellings(state: State, owner: Owner): HashMap<string> {
  let kept: HashMap<string> = HashMap.empty
  for (const name of state.spellings.entries().keys()) {
    const [, index, identity] = /^(\d+)\/\/(.*)$/s.exec(name as string) ?? []
    const entity = state.model.entities[Number(index)]
    if (entity === undefined) continue
    const shared = sharedSpelling(state, entity, entity.key, identity!)
    if (byCurrentKey(state, entity, shared) !== undefined) kept = kept.set(name, String(shared), owner)
  }
  return kept
}
