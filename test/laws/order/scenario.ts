// Random rows and edits, and the rows that must result, worked out on a graph of objects.
import type { Random } from '../random.js'
import { Interpreter, keyOf, type Row, uniqueKeyOf, type Values, violationOf } from './interpreter.js'
import { type ForeignKey, isNullable, type Layout, otherEnd, type Table, TENANT } from './layout.js'

/** A row with its parents by identity. */
export interface Thing {
  readonly name: string
  readonly table: Table
  /** Undefined for a new one. */
  stored?: Values
  readonly storedParents: Map<ForeignKey, Thing | null>
  /** What was set directly. */
  readonly given: Record<string, number | null>
  readonly parents: Map<ForeignKey, Thing | null>
  /** What deletes it, if anything. */
  goes?: 'session' | 'database'
  /** The links that the database's ON DELETE clears. */
  readonly cleared: Set<ForeignKey>
  values: Record<string, number | null>
}

export type Edit =
  | { kind: 'add' | 'delete'; thing: Thing }
  | { kind: 'set'; thing: Thing; column: string; value: number | null }
  | { kind: 'move'; thing: Thing; link: ForeignKey; parent: Thing | null }
  | { kind: 'link' | 'unlink'; thing: Thing; link: ForeignKey; other: Thing }

export interface Scenario {
  readonly layout: Layout
  readonly things: Thing[]
  readonly before: Row[]
  readonly edits: Edit[]
  /** Undefined if the edits break a constraint in any order. */
  readonly after: Row[] | undefined
  /** The edits link to a row that goes, or leave one that could not stay. No outcome is the right one. */
  readonly isSelfDefeating: boolean
}

/** Stands for a key that the database will give. */
export const PLACEHOLDERS = 1000

export function linksOf({ foreignKeys }: Layout, table: Table): ForeignKey[] {
  return foreignKeys.filter(({ child }) => child === table)
}

function newThing(things: Thing[], table: Table): Thing {
  const [storedParents, parents] = [new Map(), new Map()]
  const thing = {
    name: `${table.name}_${things.length}`,
    table,
    storedParents,
    parents,
    given: {},
    values: {},
    cleared: new Set<ForeignKey>(),
  }
  things.push(thing)
  return thing
}

function copyKey(thing: Thing, { columns, references }: ForeignKey, from: Thing): void {
  columns.forEach((name, at) => (thing.values[name] = from.values[references[at]!]!))
}

function sharesTenant(thing: Thing, { columns, references }: ForeignKey, other: Thing): boolean {
  return (
    !columns.includes(TENANT) || thing.values[TENANT] === other.values[references[columns.indexOf(TENANT)]!]
  )
}

function rowsOf(things: readonly Thing[]): Row[] {
  return things.map(({ name, table, values }) => ({ name, table, values: { ...values } }))
}

function storedThings(random: Random, layout: Layout): Thing[] {
  const all: Thing[] = []
  let things: Thing[] = []
  const isTaken = (thing: Thing, unique: { columns: string[] }) =>
    uniqueKeyOf(thing.values, unique) !== undefined &&
    things.some(
      (other) =>
        other !== thing &&
        other.table === thing.table &&
        uniqueKeyOf(other.values, unique) === uniqueKeyOf(thing.values, unique),
    )
  const pickParent = (thing: Thing, link: ForeignKey): void => {
    const fitting = things.filter((other) => other.table === link.parent && sharesTenant(thing, link, other))
    const parent =
      fitting.length === 0 || (isNullable(link) && random.chance(0.25)) ? null : random.pick(fitting)
    thing.parents.set(link, parent)
    if (parent !== null) copyKey(thing, link, parent)
    else for (const name of link.columns) if (name !== TENANT) thing.values[name] = null
  }
  const isInKey = (link: ForeignKey) => link.columns.every((name) => link.child.key.includes(name))
  for (const table of layout.tables) {
    for (let count = random.between(1, 4); count > 0; count--) {
      const thing = newThing(all, table)
      if (!table.isJoin)
        thing.values = {
          id: random.between(1, 3),
          ...(table.otherKey && { code: count }),
          note: random.pick([null, null, 1]),
          ...(table.version && { version: random.between(1, 2) }),
        }
      if (TENANT in table.columns) thing.values[TENANT] = random.pick([1, 1, 2])
      for (const link of linksOf(layout, table).filter(isInKey)) pickParent(thing, link)
      if (!isTaken(thing, { columns: table.key }) && keyOf(thing.values, table.key) !== undefined)
        things.push(thing)
    }
  }
  for (const thing of things)
    for (const link of linksOf(layout, thing.table)) if (!isInKey(link)) pickParent(thing, link)
  for (let count = Infinity; things.length < count;) {
    count = things.length
    const kept = things
    things = kept.filter(({ parents }) =>
      [...parents].every(([link, parent]) => (parent ? kept.includes(parent) : isNullable(link))),
    )
  }
  for (const thing of things) {
    if (!thing.table.isJoin) thing.values.u = thing.table.columns.u && random.chance(0.15) ? null : 1
    while (thing.table.uniques.some((unique) => isTaken(thing, unique))) thing.values.u!++
    if (thing.table.isStamped) Object.assign(thing.values, { stamp: 0, echo: thing.values.u })
    thing.stored = { ...thing.values }
    for (const [link, parent] of thing.parents) thing.storedParents.set(link, parent)
  }
  return things.map((thing, at) => Object.assign(thing, { name: `${thing.table.name}_${at}` }))
}

function randomEdits(random: Random, layout: Layout, things: Thing[]): Edit[] {
  const edits = new Map<string, Edit>()
  const stored = things.filter(({ table }) => !table.isJoin)
  const tables = layout.tables.filter(({ isJoin }) => !isJoin)
  const ofTable = (table: Table) => things.filter((each) => each.table === table)
  const busy = [random.pick(tables), random.pick(tables)]
  const move = (thing: Thing, link: ForeignKey, wanted?: Thing): void => {
    const all = ofTable(link.parent)
    const fitting = all.filter((other) => sharesTenant(thing, link, other))
    const mayLeave = isNullable(link) || (link.collection?.orphans && thing.stored !== undefined)
    const choices = fitting.length > 0 && random.chance(0.85) ? fitting : all
    const parent =
      wanted ?? (choices.length === 0 || (mayLeave && random.chance(0.25)) ? null : random.pick(choices))
    if (parent !== null || thing.stored !== undefined)
      edits.set(`${thing.name} ${link.name}`, { kind: 'move', thing, link, parent })
  }
  const set = (thing: Thing, column: string, value: number | null): void =>
    void edits.set(`${thing.name} ${column}`, { kind: 'set', thing, column, value })
  const remove = (thing: Thing): void => void edits.set(`${thing.name} delete`, { kind: 'delete', thing })
  const add = (table: Table, like?: Thing): Thing => {
    const thing = newThing(things, table)
    const reuses = (column: string, most: number) =>
      like && random.chance(0.7) ? like.stored![column]! : random.between(1, most)
    thing.given.u = reuses('u', 6)
    if (table.otherKey) thing.given.code = reuses('code', 7)
    if (!table.isGenerated || like !== undefined) thing.given.id = reuses('id', 5)
    if (TENANT in table.columns) thing.given[TENANT] = like?.stored![TENANT] ?? random.pick([1, 1, 2])
    thing.values = { ...thing.given }
    edits.set(`${thing.name} add`, { kind: 'add', thing })
    for (const link of linksOf(layout, table))
      move(thing, link, random.chance(0.6) ? (like?.parents.get(link) ?? undefined) : undefined)
    return thing
  }
  const handOver = (from: Thing, to: Thing): void => {
    for (const child of stored)
      for (const [link, parent] of child.parents)
        if (parent === from && random.chance(0.8)) move(child, link, to)
  }
  for (let count = stored.length === 0 ? 0 : random.between(1, 5); count > 0; count--) {
    const near = stored.filter(({ table }) => busy.includes(table))
    const thing = random.pick(near.length > 0 && random.chance(0.6) ? near : stored)
    const { table } = thing
    const other = random.pick(stored.filter((each) => each.table === table))
    const links = linksOf(layout, table)
    const freeKey = (table.otherKey && random.chance(0.7) ? ['code'] : table.key).filter(
      (name) => !links.some(({ columns }) => columns.includes(name)),
    )
    const ends = layout.foreignKeys.filter(
      ({ parent, child, collection }) => parent === table && child.isJoin && collection,
    )
    const kind = random.pick([
      'delete',
      'delete',
      'add',
      'replace',
      'note',
      'value',
      'swap',
      'rename',
      'shift',
      'move',
      'move',
      'pair',
    ])
    if (kind === 'delete' || kind === 'replace') remove(thing)
    if (kind === 'replace') handOver(thing, add(table, thing))
    if (kind === 'add') add(table)
    if (kind === 'note') set(thing, 'note', thing.stored!.note === null ? 1 : null)
    if (kind === 'note' && other !== thing && random.chance(0.5)) set(other, 'note', thing.stored!.note!)
    if (kind === 'value') set(thing, 'u', random.between(1, 5))
    if (kind === 'swap') [set(thing, 'u', other.stored!.u!), set(other, 'u', thing.stored!.u!)].join()
    if (kind === 'rename' || kind === 'shift') set(thing, random.pick(freeKey), random.between(1, 5))
    if (kind === 'shift' && other !== thing)
      for (const name of freeKey) set(other, name, thing.stored![name]!)
    if (kind === 'shift' && random.chance(0.5)) handOver(thing, other)
    if (kind === 'move' && links.length > 0) move(thing, random.pick(links))
    for (const link of kind === 'pair' ? ends : []) {
      const far = ofTable(otherEnd(layout, link).parent)
      const [own, target] = [random.pick(ofTable(table)), random.pick(far)]
      const place = `${link.child.name} ${[own.name, target?.name].sort()}`
      if (target !== undefined)
        edits.set(place, { kind: random.pick(['link', 'unlink']), thing: own, link, other: target })
    }
  }
  // An unlink, or a link to itself, keeps a shared column as it is at that moment, and a new object needs its key to be free.
  const stage = (edit: Edit) => {
    if (edit.kind === 'move' && (edit.parent === null || (edit.parent === edit.thing && edit.thing.stored)))
      return 0
    if (edit.kind === 'add') return 2
    return Object.values(edit).some((part) => things.includes(part) && !part.stored) ? 3 : 1
  }
  return random.shuffled([...edits.values()]).sort((a, b) => stage(a) - stage(b))
}

function applyEdit(layout: Layout, things: Thing[], edit: Edit): void {
  const { thing } = edit
  if (edit.kind === 'delete') thing.goes = 'session'
  if (edit.kind === 'set') thing.given[edit.column] = edit.value
  if (edit.kind === 'move') {
    thing.parents.set(edit.link, edit.parent)
    if (edit.parent === null && edit.link.collection?.orphans && thing.storedParents.get(edit.link))
      thing.goes = 'session'
  }
  if (edit.kind !== 'link' && edit.kind !== 'unlink') return
  const far = otherEnd(layout, edit.link)
  const held = things.find(
    ({ parents }) => parents.get(edit.link) === thing && parents.get(far) === edit.other,
  )
  if (edit.kind === 'unlink' && held !== undefined) held.goes = 'session'
  if (edit.kind === 'link' && held === undefined)
    newThing(things, far.child).parents.set(edit.link, thing).set(far, edit.other)
}

/** The session follows the relations of what it deletes, and then the database follows its own actions. */
function cascade(things: readonly Thing[]): void {
  for (const by of ['session', 'database'] as const) {
    const going = things.filter(({ goes }) => goes !== undefined)
    for (const parent of going) {
      for (const child of things) {
        for (const [link, each] of child.parents) {
          if (each !== parent || child.goes !== undefined) continue
          const { collection, onDelete } = link
          const isOwn = collection && !collection.passive && (collection.deletes ? 'cascade' : 'set null')
          const action = by === 'session' ? isOwn : onDelete
          if (action === 'cascade') going.push(Object.assign(child, { goes: by }))
          if (action === 'set null') child.parents.set(link, null)
          if (action === 'set null' && by === 'database') child.cleared.add(link)
        }
      }
    }
  }
}

/** Hands keys down until nothing changes. Returns the rows in which two links disagree about a shared column. */
function settleValues(layout: Layout, things: readonly Thing[]): Thing[] {
  const left = things.filter(({ goes }) => goes !== 'session')
  for (const thing of left) {
    const blank = Object.keys(thing.table.columns).map((name) => [
      name,
      name === 'id' ? PLACEHOLDERS + things.indexOf(thing) : null,
    ])
    thing.values = { ...Object.fromEntries(blank), ...thing.stored, ...thing.given }
    for (const [link, parent] of thing.parents)
      if (parent === null) for (const name of link.columns) if (name !== TENANT) thing.values[name] = null
  }
  for (const thing of things) if (thing.goes === 'session') thing.values = { ...thing.given, ...thing.stored }
  const isMoved = (thing: Thing, link: ForeignKey, parent: Thing) =>
    thing.storedParents.get(link) !== parent ||
    keyOf(parent.values, link.references) !== keyOf(parent.stored!, link.references)
  const following = new Set<string>()
  for (let round = 0; round <= layout.tables.length + 2; round++) {
    for (const thing of left) {
      for (const [link, parent] of thing.parents) {
        if (parent && isMoved(thing, link, parent)) following.add(`${thing.name} ${link.name}`)
        if (parent && following.has(`${thing.name} ${link.name}`)) copyKey(thing, link, parent)
      }
    }
  }
  return left.filter(
    (thing) =>
      ![...thing.parents].every(
        ([link, parent]) =>
          !parent ||
          ((parent.stored || parent.goes !== 'session') &&
            keyOf(thing.values, link.columns) === keyOf(parent.values, link.references)),
      ),
  )
}

/** In a ring of rows that hand a tenant to each other, either of two tenants may win. */
function followsItself(start: Thing): boolean {
  const parentsOf = ({ parents, table }: Thing): Thing[] =>
    [...parents].flatMap(
      ([{ columns }, parent]) => (table.key.includes(TENANT) && columns.includes(TENANT) && parent) || [],
    )
  const above = new Set(parentsOf(start).filter((parent) => parent !== start))
  for (const thing of above) for (const parent of parentsOf(thing)) above.add(parent)
  return above.has(start)
}

export function randomScenario(random: Random, layout: Layout): Scenario {
  const things = storedThings(random, layout)
  const before = rowsOf(things)
  const edits = randomEdits(random, layout, things)
  for (const edit of edits) applyEdit(layout, things, edit)
  cascade(things)
  const torn = settleValues(layout, things)
  const after = rowsOf(things.filter(({ goes }) => goes === undefined))
  const losesParent = ({ parents }: Thing) =>
    [...parents].some(([link, parent]) => !parent && !isNullable(link))
  const isValid =
    torn.length === 0 && violationOf(() => new Interpreter(layout, after).commit()) === undefined
  const losesTenant = edits.some(
    (edit) => edit.kind === 'move' && edit.parent?.goes && !sharesTenant(edit.thing, edit.link, edit.parent),
  )
  const repeatsValue = ({ table, values }: Thing) =>
    [{ columns: table.key }, ...table.uniques].some(
      (unique) => new Interpreter(layout, after).holding(table, unique, values).length > 0,
    )
  const isSelfDefeating =
    things.some(
      (thing) =>
        thing.goes === 'database' &&
        (losesParent(thing) ||
          torn.includes(thing) ||
          (Object.keys(thing.given).length > 0 && repeatsValue(thing))),
    ) ||
    losesTenant ||
    torn.some(followsItself) ||
    things.some((thing) =>
      [...thing.parents].some(
        ([link, parent]) =>
          (thing.goes !== 'session' || !thing.stored) &&
          parent !== thing.storedParents.get(link) &&
          (parent?.goes
            ? !link.collection || link.collection.passive || parent.goes === 'database' || !parent.stored
            : thing.cleared.has(link)),
      ),
    )
  return { layout, things, before, edits, after: isValid ? after : undefined, isSelfDefeating }
}

/** Rows as sorted text, without versions, and with the name of its row in place of each generated key. */
export function described(rows: Iterable<Row>, { foreignKeys }: Layout): string[] {
  const all = [...rows]
  const shown = ({ table, values, name }: Row, column: string): unknown => {
    const value = values[column]
    if (value === null || value! < 100) return value
    const link = foreignKeys.find(({ child, columns }) => child === table && columns.includes(column))
    if (link === undefined) return name
    const parent = all.find(
      (row) =>
        row.table === link.parent && keyOf(row.values, link.references) === keyOf(values, link.columns),
    )
    return parent && shown(parent, link.references[link.columns.indexOf(column)]!)
  }
  return all
    .map((row) =>
      [
        row.table.isJoin ? row.table.name : row.name,
        ...Object.keys(row.table.columns).map((name) => `${name}=${shown(row, name)}`),
      ].join(' '),
    )
    .sort()
}
