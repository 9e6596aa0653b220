// Gives a finished scenario subtypes, hidden columns and views, in ways that must not change its outcome.
import type { Random } from '../random.js'
import { type ForeignKey, type Table, TENANT } from './layout.js'
import { linksOf, type Scenario, type Thing } from './scenario.js'

/** Only the rows of one subtype can have columns that nothing else needs, and that all others may leave NULL. */
function mayBeOfSubtype({ child, columns, isOrdered }: ForeignKey): boolean {
  const shared = [
    TENANT,
    ...child.key,
    ...child.uniques.flatMap((unique) => [...unique.columns, ...Object.keys(unique.where ?? {})]),
  ]
  return !isOrdered && columns.every((name) => child.columns[name] && !shared.includes(name))
}

function addSubtypes(random: Random, scenario: Scenario, table: Table): void {
  const { layout, things, edits, before, after = [] } = scenario
  table.columns.k = false
  for (const link of layout.foreignKeys.filter(({ child }) => !child.isJoin)) {
    if (link.parent === table && random.chance(0.3)) link.isToSubtype = true
    if (link.child !== table) continue
    if (mayBeOfSubtype(link) && random.chance(0.4)) link.isOfSubtype = true
    else if (link.collection && !link.collection.passive && !link.isOrdered) link.isSplit = random.chance(0.4)
  }
  const first = new Set<Thing | null>()
  const note = (child: Thing, link: ForeignKey, parent: Thing | null): void => {
    if (link.isOfSubtype) first.add(child)
    if (link.isToSubtype) first.add(parent)
  }
  for (const thing of things)
    for (const [link, parent] of thing.storedParents) if (parent !== null) note(thing, link, parent)
  for (const edit of edits) if (edit.kind === 'move') note(edit.thing, edit.link, edit.parent)
  for (const thing of things.filter((each) => each.table === table)) {
    const k = first.has(thing) ? 1 : random.pick([1, 2, 2])
    const rows = [...before, ...after].filter(({ name }) => name === thing.name).map(({ values }) => values)
    for (const values of [thing.stored ?? thing.given, thing.values, ...rows]) Object.assign(values, { k })
  }
}

export function withKinds(random: Random, scenario: Scenario): Scenario {
  const { layout } = scenario
  for (const table of random.chance(0.3) ? layout.tables.filter(({ isJoin }) => !isJoin) : []) {
    const links = linksOf(layout, table)
    const mayHide = links.some(({ isOrdered }) => isOrdered) ? ['note'] : ['note', 'u']
    table.hidden = random.chance(0.6) ? [random.pick(mayHide)] : []
    if (random.chance(0.6)) addSubtypes(random, scenario, table)
    for (const link of links) link.isViewed = random.chance(0.2)
  }
  return scenario
}
