// Takes in rows that the effect layer has read.
import { HashMap } from '../collections/hash-map.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { identityOfKey } from '../schema/keys.js'
import {
  type Column,
  type Entity,
  type ForeignKey,
  type JoinEnd,
  oppositeSide,
  type Side,
} from '../schema/model.js'
import { confirmDetachedPair } from '../state/detached-pairs.js'
import type { Editor } from '../state/editor.js'
import { displaceOthers, repoint } from '../state/foreign-keys.js'
import { noteIncluded, takeHidden } from '../state/hidden.js'
import { byStoredKey, identityIn, MISSING } from '../state/identity.js'
import type { Loaded, MembersNeed, Need, RowBatch } from '../state/loaded.js'
import {
  addCandidate,
  candidatesOf,
  deletedMembersName,
  editMembers,
  keepCandidates,
} from '../state/members.js'
import { isPairEdited, pairFrom, pairOf, putPair, slotsFrom } from '../state/pairs.js'
import { storedParent } from '../state/references.js'
import { newStub, takeNewRow } from '../state/rows.js'
import { takeSpellings } from '../state/spellings.js'
import { isExpired } from '../state/state.js'
import { subtypeIn } from '../state/subtypes.js'
import {
  blankCells,
  type Cell,
  hasDeletedRow,
  isLinkEdited,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import { uniqueOver } from '../state/uniques.js'
import { noteLookup, noteMissing, noteUniques } from './load-lookups.js'
import {
  doubtOtherHolders,
  noteMissingParents,
  referencesAskedBy,
  takeReferences,
} from './load-references.js'
import { noteIfView } from '../state/views.js'
import { holdVersions, takeParents } from './load-touched.js'
import { refresh, refreshLink, refreshUnique } from './refresh.js'
import { refreshDeletion } from './soft-delete.js'
import { checkViewKeys, isOutdatedBy } from './views.js'

export function takeLoaded(editor: Editor, { needs, batches, overwrite = false }: Loaded): void {
  const { model } = editor.state
  const firstNewSlot = editor.state.slotCount
  if (overwrite) editor.assign({ lookups: HashMap.empty })
  for (const { spellings = [] } of batches) {
    for (const { entity: name, by, keys } of spellings) {
      const entity = model.entityNamed(name)
      const columns = uniqueOver(entity, by)
      const places = columns?.map((column) => by.indexOf(column.name))
      if (columns !== undefined)
        takeSpellings(
          editor,
          entity,
          columns,
          keys.map((key) => places!.map((at) => key[at]!)),
        )
    }
  }
  const isToTouch = needs[0]?.kind === 'rows' && needs[0].toTouch
  if (isToTouch && !editor.state.settings.trackChanges) return takeParents(editor, { needs, batches })
  const restoreVersions = isToTouch ? holdVersions(editor, { needs, batches }) : undefined
  const collections = needs.flatMap((need) =>
    need.kind === 'members' ? [[need, model.entityNamed(need.entity).sideNamed(need.side)] as const] : [],
  )
  const askedLinks = collections.flatMap(([, side]) => side.foreignKey ?? [])
  const read = new Map<Entity, number[]>()
  const pairsRead = new Set<string>()
  for (const batch of batches) {
    const entity = model.entityNamed(batch.entity)
    const slots = takeRows(editor, entity, batch, overwrite, askedLinks, askedUniques(entity, needs))
    if (entity.hidden.length > 0) noteIncluded(editor, includedIn(entity, batch, needs))
    read.set(entity, read.get(entity)?.concat(slots) ?? slots)
    if (batch.through !== undefined) takePairs(editor, batch.through, slots, pairsRead)
  }
  restoreVersions?.()
  const rowsRead = new RowsRead(firstNewSlot, read, pairsRead)
  for (const [need, side] of collections) {
    const owners = ownersOf(editor, need, side, read)
    for (let at = 0; at < owners.length; at++)
      confirmMembers(editor, owners[at]!, side, rowsRead, need.withDeleted)
    for (const owner of need.withDeleted ? owners : [])
      noteLookup(editor, deletedMembersName(editor.get(owner), side), MISSING)
  }
  for (const [entity, slots] of read) displaceLateComers(editor, entity, slots)
  for (const need of needs) {
    if (need.kind !== 'rows' || need.spellingsOnly) continue
    const entity = model.entityNamed(need.entity)
    const columns = uniqueOver(entity, need.by)
    const references = referencesAskedBy(entity, need)
    if (references !== undefined) noteMissingParents(editor, entity, references, need)
    // A search by the exact value says nothing of a constraint over the same columns that ignores case.
    if (references !== undefined && references !== columns) continue
    if (columns === entity.key) noteMissing(editor, entity, need, rowsRead)
    else if (columns !== undefined) noteUniques(editor, entity, columns, need, read.get(entity) ?? [])
  }
}

/** Tells which of the members that a session knows of are in the database's collection. */
export interface Witness {
  confirms(owner: number, side: Side, member: Tracked): boolean
}

/** The objects whose rows, and the pairs whose join rows, one load has brought. */
class RowsRead implements Witness {
  #earlier: Set<number> | undefined

  constructor(
    private readonly firstNewSlot: number,
    private readonly slots: ReadonlyMap<Entity, readonly number[]>,
    private readonly pairs: ReadonlySet<string>,
  ) {}

  has({ slot }: Tracked): boolean {
    return slot >= this.firstNewSlot || (this.#earlier ??= this.#heldBefore()).has(slot)
  }

  #heldBefore(): Set<number> {
    return new Set(
      [...this.slots.values()].flatMap((slots) => slots.filter((slot) => slot < this.firstNewSlot)),
    )
  }

  confirms(owner: number, side: Side, member: Tracked): boolean {
    return side.end === undefined ? this.has(member) : this.pairs.has(`${side.id} ${owner} ${member.slot}`)
  }
}

keepHiddenClass(new RowsRead(0, new Map(), new Set()))

/** A query has no needs, and selects a hidden column only for an include. */
function includedIn({ hidden }: Entity, { attributes }: RowBatch, needs: readonly Need[]): Column[] {
  const isNamed = (name: string): boolean =>
    needs.length === 0 || needs.some((need) => need.included && need.hidden?.includes(name))
  return hidden.filter(({ name }) => attributes.includes(name) && isNamed(name))
}

function askedUniques(entity: Entity, needs: readonly Need[]): (readonly Column[])[] {
  return needs.flatMap((need) => {
    const columns =
      need.kind === 'rows' && need.entity === entity.name ? uniqueOver(entity, need.by) : undefined
    return columns === undefined || columns === entity.key ? [] : [columns]
  })
}

function takeRows(
  editor: Editor,
  entity: Entity,
  { attributes, rows }: RowBatch,
  overwrite: boolean,
  askedLinks: readonly ForeignKey[],
  uniques: readonly (readonly Column[])[],
): number[] {
  const indexes = attributes.map((name) => entity.columnNamed(name).index)
  if (entity.isView)
    checkViewKeys(
      entity,
      indexes.map((index) => entity.columns[index]!),
      rows,
    )
  const blank = blankCells(entity)
  // A recording may predate a nullable column.
  for (const column of entity.selected) if (column.nullable || column.subtypes) blank[column.index] = null
  const slots = new Array<number>(rows.length)
  for (let at = 0; at < rows.length; at++)
    slots[at] = takeRow(editor, entity, cellsOf(rows[at]!, indexes, blank), overwrite, askedLinks, uniques)
  return slots
}

function cellsOf(row: readonly Cell[], indexes: readonly number[], blank: readonly Cell[]): Cell[] {
  const cells = blank.slice()
  for (let at = 0; at < indexes.length; at++) cells[indexes[at]!] = row[at]
  return cells
}

function takeRow(
  editor: Editor,
  entity: Entity,
  cells: Cell[],
  overwrite: boolean,
  askedLinks: readonly ForeignKey[],
  uniques: readonly (readonly Column[])[],
): number {
  // This refuses an unknown discriminator before the session holds it.
  if (entity.discriminator !== undefined) subtypeIn(entity, cells)
  const identity = identityIn(cells, entity.key)!
  const mapped = byStoredKey(editor.state, entity, identity)
  const previous = mapped?.stored
  const isReferenced = entity.referenced.length > 0
  if (isReferenced) doubtOtherHolders(editor, entity, cells, mapped?.slot)
  const slot =
    mapped?.state === 'persistent'
      ? takeRowAgain(editor, mapped, cells, overwrite, askedLinks, uniques)
      : takeNewRow(editor, entity, cells, mapped, identity).slot
  if (isReferenced) takeReferences(editor, slot, previous)
  return slot
}

function takeRowAgain(
  editor: Editor,
  mapped: Tracked,
  cells: Cell[],
  overwrite: boolean,
  askedLinks: readonly ForeignKey[],
  uniques: readonly (readonly Column[])[],
): number {
  const { entity } = mapped
  const takesAll = overwrite || (entity.isView && isOutdatedBy(mapped, cells))
  if (takesAll || isExpired(editor.state, mapped)) refresh(editor, mapped, cells, takesAll)
  else if (entity.hidden.length > 0) takeHidden(editor, mapped, cells)
  if (entity.softDelete !== undefined) refreshDeletion(editor, editor.get(mapped.slot), cells)
  for (const foreignKey of askedLinks)
    if (foreignKey.child === entity) refreshLink(editor, editor.get(mapped.slot), foreignKey, cells)
  for (const columns of uniques) refreshUnique(editor, editor.get(mapped.slot), columns, cells)
  return mapped.slot
}

/** A row may turn out to be the child that another has displaced in a one-to-one. */
function displaceLateComers(editor: Editor, entity: Entity, slots: readonly number[]): void {
  for (const foreignKey of entity.foreignKeys) {
    if (foreignKey.side.relation?.kind !== 'hasOne') continue
    for (const slot of slots) {
      const parent = parentIn(editor.get(slot).values, foreignKey)
      const keeper =
        parent === undefined ? undefined : editor.get(parent).members?.[foreignKey.side.index]?.displacedBy
      if (keeper !== undefined && keeper !== slot) displaceOthers(editor, parent!, foreignKey, keeper)
    }
  }
}

function takePairs(
  editor: Editor,
  through: NonNullable<RowBatch['through']>,
  members: readonly number[],
  read: Set<string>,
): void {
  const side = editor.state.model.entityNamed(through.entity).sideNamed(through.side)
  through.owners.forEach((key, at) => {
    const identity = identityOfKey(side.owner.key, key)
    const owner = (
      byStoredKey(editor.state, side.owner, identity) ?? newStub(editor, side.owner, identity, key)
    ).slot
    confirmPair(editor, side.end!, owner, members[at]!)
    read.add(`${side.id} ${owner} ${members[at]}`)
  })
}

/** Notes that a join row exists. An unflushed unlink stays. */
export function confirmPair(editor: Editor, end: JoinEnd, own: number, other: number): void {
  const slots = slotsFrom(end, own, other)
  const known = pairOf(editor.state, end.join, slots)
  const editedFrom = known?.editedFrom ?? end.position
  putPair(editor, {
    join: end.join,
    slots,
    present: known?.present ?? true,
    stored: true,
    editedFrom,
    epoch: editor.state.epoch,
  })
  if (known !== undefined) return
  addCandidate(editor, own, end.side, other)
  addCandidate(editor, other, oppositeSide(end), own)
}

function ownersOf(
  editor: Editor,
  need: MembersNeed,
  side: Side,
  read: ReadonlyMap<Entity, readonly number[]>,
): number[] {
  const asked: number[] = []
  for (let at = 0; at < need.keys.length; at++) {
    const identity = identityOfKey(side.references, need.keys[at]!)
    const owner =
      side.foreignKey === undefined
        ? byStoredKey(editor.state, side.owner, identity)
        : storedParent(editor.state, side.foreignKey, identity)
    if (owner !== undefined) asked.push(owner.slot)
  }
  if (!need.deep) return asked
  const owners = new Set(asked)
  const rows = new Set(read.get(side.member))
  for (const owner of owners) {
    for (const slot of candidatesOf(editor.get(owner), side)) {
      if (rows.has(slot) && parentIn(editor.get(slot).stored, side.foreignKey!) === owner) owners.add(slot)
    }
  }
  return [...owners]
}

/** Marks a collection as loaded, and forgets the stored members that the witness does not confirm. */
export function confirmMembers(
  editor: Editor,
  owner: number,
  side: Side,
  witness: Witness,
  withDeleted = false,
): void {
  const { state } = editor
  const { foreignKey, end } = side
  let hasOutsiders = false
  const slots = candidatesOf(editor.get(owner), side)
  for (let at = 0; at < slots.length; at++) {
    const slot = slots[at]!
    const member = editor.get(slot)
    if (member.state !== 'persistent') {
      hasOutsiders ||= member.stored !== undefined
      if (end !== undefined && member.state === 'detached')
        confirmDetachedPair(editor, end, owner, member, witness.confirms.bind(witness, owner, side))
    } else if (witness.confirms(owner, side, member) || (!withDeleted && hasDeletedRow(member))) {
      continue
    } else if (foreignKey !== undefined) {
      if (isLinkEdited(member, foreignKey) || member.values[foreignKey.cell] !== owner) continue
      // Its row has another parent by now, or is gone.
      repoint(editor, slot, foreignKey, owner, undefined)
      editor.edit(slot).expired = [...new Set([...(member.expired ?? []), ...foreignKey.columns])]
    } else {
      const pair = pairFrom(state, end!, owner, slot)
      if (pair !== undefined)
        putPair(editor, {
          ...pair,
          present: pair.present && isPairEdited(pair),
          stored: false,
          epoch: state.epoch,
        })
    }
  }
  if (hasOutsiders)
    keepCandidates(editor, owner, side, (member) => member.state !== 'detached' && member.state !== 'deleted')
  const members = editMembers(editor, owner, side)
  const keeper = members.displacedBy
  members.loadedAt = state.epoch
  noteIfView(editor, owner, side)
  members.displacedBy = undefined
  if (keeper !== undefined) displaceOthers(editor, owner, foreignKey!, keeper)
}
