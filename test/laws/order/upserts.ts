// Says some of a scenario's edits as upserts, in ways that must not change its outcome.
import type { Random } from '../random.js'
import { keyOf, uniqueKeyOf } from './interpreter.js'
import type { Scenario, Thing } from './scenario.js'

/** A ring may take a detour, which an upsert cannot. */
function isInRing(thing: Thing): boolean {
  const above = new Set(thing.parents.values())
  for (const each of above) for (const parent of each?.parents.values() ?? []) above.add(parent)
  return above.has(thing)
}

/** The attributes by which a thing is upserted. One that is stored is found, and one that is new is not. */
export function randomUpserts(random: Random, scenario: Scenario): Map<Thing, string[]> {
  const { things, edits, layout, after, isSelfDefeating } = scenario
  const upserts = new Map<Thing, string[]>()
  if (after === undefined || isSelfDefeating || !random.chance(0.25)) return upserts
  const isSteady = (thing: Thing): boolean =>
    thing.goes === undefined &&
    thing.values.code === thing.stored!.code &&
    keyOf(thing.values, thing.table.key) === keyOf(thing.stored!, thing.table.key)
  // The planner cannot know what a stored row gives up, so that one keeps its links and its unique values.
  const mayBeFound = (thing: Thing): boolean =>
    isSteady(thing) &&
    [...thing.storedParents.values()].every((parent) => parent === null || isSteady(parent)) &&
    edits.every((edit) =>
      edit.kind === 'unlink'
        ? edit.thing !== thing && edit.other !== thing
        : edit.thing !== thing ||
          edit.kind === 'link' ||
          (edit.kind === 'set' && edit.column === 'note' && !thing.table.uniques[0]?.where),
    ) &&
    !edits.some(
      (edit) => edit.kind === 'move' && !edit.parent && edit.thing.storedParents.get(edit.link) === thing,
    )
  // Nor can it know which rows are in the way of a child whose unique value holds a key that is yet to come.
  const givesUniqueValue = (thing: Thing): boolean =>
    edits.some((edit) => {
      if (edit.kind !== 'move' || edit.parent !== thing) return false
      const { key, uniques } = edit.thing.table
      const unique = [...key, ...uniques.flatMap(({ columns }) => columns)]
      return edit.link.columns.some((name) => unique.includes(name))
    })
  const hasStoredKey = ({ table, values }: Thing): boolean =>
    things.some(
      (each) =>
        each.table === table && each.stored && keyOf(each.stored, table.key) === keyOf(values, table.key),
    )
  // An upsert gives its foreign keys as values, which would name an object that was given the parent's key and goes.
  const hasDouble = (parent: Thing | null): boolean =>
    things.some((other) => {
      const { table, goes, stored, values } = other
      if (!goes || table !== parent?.table) return false
      const given = edits.flatMap((edit) =>
        edit.kind === 'set' && edit.thing === other && edit.column === 'id' ? [edit.value] : [],
      )
      return [...given, ...(stored ? [] : [values.id])].includes(parent.values.id)
    })
  for (const thing of things) {
    const { table, stored, values, goes } = thing
    const links = layout.foreignKeys.filter(({ child }) => child === table)
    if (table.isJoin || goes || isInRing(thing) || (stored && !mayBeFound(thing)) || !random.chance(0.6))
      continue
    if ([...thing.parents.values()].some(hasDouble)) continue
    const inherited = table.key.filter((name) => links.some(({ columns }) => columns.includes(name)))
    const choices = [
      ...('id' in (stored ?? thing.given) ? [table.key] : []),
      ...table.uniques.flatMap((unique) =>
        !unique.deferrable &&
        ('id' in (stored ?? thing.given) || !unique.columns.includes('id')) &&
        !(
          unique.where &&
          edits.some((edit) => edit.kind === 'move' && edit.thing === thing && edit.parent?.goes)
        ) &&
        !(hasStoredKey(thing) && givesUniqueValue(thing)) &&
        uniqueKeyOf(values, unique) !== undefined &&
        inherited.every((name) => unique.columns.includes(name))
          ? [unique.columns]
          : [],
      ),
    ]
    if (choices.length > 0) upserts.set(thing, random.pick(choices))
  }
  return upserts
}
