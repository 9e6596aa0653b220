// What a strict store also refuses of a merge. A request body is the data of one with an allow list.
import type { Draft } from '../actions/action.js'
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import { objectAt } from '../state/state.js'
import { parentIn, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { sameValue, type Stored } from '../values/stored.js'
import type { Effect } from './merge-effect.js'
import type { Place } from './merge-grants.js'
import { type Matched, refuse } from './merge-guards.js'

const NO_VERSION =
  'the data has no version for this stored row, so it could overwrite a change that its sender never saw. Send the version that was read.'

export function checkStrictly(effect: Effect): void {
  checkVersionsAreGiven(effect)
  for (const place of effect.places) checkParentIsListed(effect, place)
}

function checkVersionsAreGiven({ before, matched, slots, places }: Effect): void {
  const { objects, by } = matched.payload
  const versioned = places.flatMap((place) => {
    const object = before.objects.get(slots[place.index]!)
    const version = object?.stored === undefined ? undefined : object.entity.version
    return version === undefined ? [] : [{ ...place, object: object!, version, draft: objects[place.index]! }]
  })
  const checked = new Set(
    versioned.flatMap(({ object, version, draft }) =>
      Object.hasOwn(draft.values, version.name) ? object.slot : [],
    ),
  )
  for (const { index, owner, object, version, draft } of versioned) {
    const { entity, slot } = object
    if (checked.has(slot) || (owner !== undefined && onlyNames(draft, entity, by?.[entity.name]))) continue
    refuse(matched, index, 'missing-value', version.name, NO_VERSION)
  }
}

/** For a merge with no allow list, before it edits. */
export function checkVersionsOfData(matched: Matched): void {
  const { objects, by, roots = [0] } = matched.payload
  const versioned = matched.matches.flatMap(({ entity: { version }, object }, index) =>
    version === undefined || object?.stored === undefined
      ? []
      : [{ index, object, version, draft: objects[index]! }],
  )
  const checked = new Set(
    versioned.flatMap(({ object, version, draft }) =>
      Object.hasOwn(draft.values, version.name) ? object.slot : [],
    ),
  )
  const atTop = new Set(roots)
  for (const { index, object, version, draft } of versioned) {
    const { entity, slot } = object
    if (checked.has(slot) || onlyNames(draft, entity, by?.[entity.name])) continue
    if (atTop.has(index) || !onlyRepeats(draft, object))
      refuse(matched, index, 'missing-value', version.name, NO_VERSION)
  }
}

function onlyRepeats({ values, links = {} }: Draft, object: Tracked): boolean {
  return (
    Object.keys(links).length === 0 &&
    Object.entries(values).every(([name, value]) => {
      const { codec, index } = object.entity.fields.get(name) as Column
      const cell = object.values[index]
      return cell !== undefined && !isAtomic(cell) && sameValue(codec, cell, value as Stored)
    })
  )
}

/** Such an object is kept or linked, and nothing is merged onto it. */
function onlyNames({ values, links = {} }: Draft, entity: Entity, by: readonly string[] = []): boolean {
  return (
    Object.keys(links).length === 0 &&
    Object.keys(values).every((name) => (entity.fields.get(name) as Column).isKey || by.includes(name))
  )
}

/** A key needs no entry in the list, but one that is also a foreign key says whose the new row is. */
function checkParentIsListed(effect: Effect, { index }: Place): void {
  const { before, after, matched, slots, grants } = effect
  const { slot, entity, values } = objectAt(after, slots[index]!)
  const earlier = before.objects.get(slot)
  if (earlier !== undefined && earlier.state !== 'stub') return
  const isLinkGiven = (foreignKey: ForeignKey): boolean => {
    const parent = parentIn(values, foreignKey)
    return parent !== undefined && grants.links(parent, foreignKey.side, slot)
  }
  for (const column of entity.key) {
    const { name, foreignKeys } = column
    if (!Object.hasOwn(matched.payload.objects[index]!.values, name) || grants.lists(slot, column)) continue
    const chosen = foreignKeys.find((foreignKey) => parentIn(values, foreignKey) !== undefined)
    if (chosen === undefined || foreignKeys.some(isLinkGiven)) continue
    const problem = `this key chooses the ${chosen.parent.name} of a new ${entity.name}, and the allow list of this merge does not list it. Nest the object under its parent, or list ${name}.`
    refuse(matched, index, 'not-allowed', name, problem)
  }
}
