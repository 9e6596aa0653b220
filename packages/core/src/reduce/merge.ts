import type { DraftValues, MergePayload } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import { bindMerge } from '../actions/reads.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { Vector } from '../collections/vector.js'
import type { ErrorCode } from '../errors.js'
import type { Column, ForeignKey, Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { setParent } from '../state/foreign-keys.js'
import { identityIn } from '../state/identity.js'
import { lookUpRef } from '../state/refs.js'
import { disagreement } from '../state/shared-columns.js'
import { isLinkTrusted } from '../state/state.js'
import { isInSession, type Origin } from '../state/tracked.js'
import { enter } from '../state/transitions.js'
import { uniqueOver } from '../state/uniques.js'
import { sameValue, type Stored } from '../values/stored.js'
import { link } from './attach.js'
import { instantiate, linkByColumns, nameLineage, newOrigin, slotsOfTargets } from './build.js'
import { setColumns } from './columns.js'
import { confine } from './merge-confine.js'
import { checkEffect } from './merge-effect.js'
import { Grants, placesOf } from './merge-grants.js'
import {
  checkRootIsNew,
  checkScope,
  checkVersion,
  DIFFERENT_COPIES,
  type Matched,
  refuse,
} from './merge-guards.js'
import { type DraftMatch, matchDrafts } from './merge-match.js'
import { objectsRead, withoutOldValues } from './merge-reads.js'
import { agreesWith, doubtsOfNesting, inDoubt, parentKeyIn, withoutSpelling } from './merge-spellings.js'
import { checkStrictly, checkVersionsOfData } from './merge-strict.js'
import { orderLists } from './ordered-lists.js'
import { dropOtherMembers } from './relations.js'
import { askForDeletedParents, checkNotDeleted, hasDeletedParent } from './soft-delete.js'
import { checkSubtypeOfMatch } from './subtypes.js'
import { checkUpsertedMatches } from './upsert.js'

export function merge(editor: Editor, given: MergePayload): void {
  const payload = bindMerge(editor.before, given)
  nameLineage(editor, payload)
  const read = objectsRead(editor.state, payload)
  const matches = matchDrafts(editor, payload, read)
  if (editor.state.model.hasSoftDelete) askForDeletedParents(editor, payload, matches)
  if (editor.state.hasUpserts) checkUpsertedMatches(payload, matches)
  if (editor.needs.isEmpty && matches.length > 0)
    new Merge(editor, withoutOldValues(payload, read), matches, read).run()
}

/** Notes the result of a merge, and lets a new ref name it if nothing was created under that ref. */
export function nameResult(editor: Editor, payload: MergePayload, slots: readonly number[]): void {
  const { ref, origin, roots = [0] } = payload
  editor.subjects.push({ origin, slots: roots.map((root) => slots[root]!) })
  if (ref !== undefined && lookUpRef(editor.state, ref) === undefined)
    editor.name(newOrigin(editor, ref).ref, slots[0]!)
}

/** The second half of a merge, once every draft is matched. */
class Merge implements Matched {
  readonly #slots: number[] = []
  /** For each foreign key, the parent that the data gives each child. */
  readonly #parents = new Map<ForeignKey, Map<number, number | null>>()
  /** The lists given so far for objects that the data holds more than once. */
  readonly #lists = new Map<Relation, Map<number, readonly number[]>>()
  readonly #repeated = new Set<number>()
  #firstBySlot: Vector<number> = Vector.empty
  /** For the first draft of each object, the values of all its copies. */
  readonly #values: DraftValues[] = []

  constructor(
    private readonly editor: Editor,
    readonly payload: MergePayload,
    readonly matches: readonly DraftMatch[],
    /** The drafts that stand for objects which were read. */
    private readonly read: ReadonlyMap<number, unknown>,
  ) {}

  run(): void {
    const { editor, payload, matches } = this
    const slots = this.#slots
    // Whose the rows are comes first, so that no other refusal tells anything of another owner's.
    checkRootIsNew(editor.state, this)
    const places = placesOf(editor.state, this)
    const strangers = new Set(
      places?.flatMap(({ index, owner }) => (owner?.heldAlready === false ? index : [])),
    )
    for (let index = 0; index < matches.length; index++)
      this.#combine(index, strangers.size > 0 && strangers.has(index))
    if (places === undefined) {
      if (editor.isStrict) checkVersionsOfData(this)
      this.#edit()
    } else {
      const before = editor.snapshot()
      this.#edit()
      const effect = {
        before,
        after: editor.state,
        matched: this,
        slots,
        places,
        grants: new Grants(this, places, slots),
      }
      confine(editor, effect)
      checkEffect(effect)
      if (editor.isStrict) checkStrictly(effect)
    }
    this.#checkLinksHold()
    nameResult(editor, payload, slots)
  }

  #edit(): void {
    const { editor, matches } = this
    const { objects } = this.payload
    const created = this.#createNew()
    for (let index = 0; index < matches.length; index++) {
      const { object, first } = matches[index]!
      if (object !== undefined && first === index) setColumns(editor, object.slot, this.#values[index]!)
    }
    // Lists first: a child that names its parent then joins a list that did not mention it.
    for (const toOne of [false, true]) {
      for (let index = 0; index < objects.length; index++)
        if (objects[index]!.links !== undefined) this.#link(index, toOne)
    }
    for (const slot of created) if (!isInSession(editor.get(slot))) enter(editor, slot)
    for (const slot of created) linkByColumns(editor, slot)
    orderLists(editor, this.payload, this.#slots, slotsOfTargets)
  }

  #refuse(index: number, code: ErrorCode, attribute: string | undefined, problem: string): never {
    return refuse(this, index, code, attribute, problem)
  }

  /** Gives the first draft of each object the values of all its copies. */
  #combine(index: number, isStranger: boolean): void {
    const match = this.matches[index]!
    const { entity, object } = match
    const { mustExist } = this.payload.objects[index]!
    const values = this.#valuesToWrite(index)
    this.#values.push(values)
    if (object !== undefined) {
      match.first = this.#firstBySlot.get(object.slot) ?? index
      if (match.first === index) this.#firstBySlot = this.#firstBySlot.set(object.slot, index, this)
      if (entity.softDelete !== undefined) checkNotDeleted(this, index, this.#isNamedByHandle(index))
      checkVersion(this, index, object, isStranger)
      if (entity.scope.length > 0) checkScope(this.editor.state, this, index, values)
      if (entity.discriminator !== undefined) checkSubtypeOfMatch(this.payload, index, object)
    } else if (mustExist) {
      const problem =
        Object.keys(values).length === 0
          ? 'here it must be an existing object, given by its key.'
          : 'no row has this key, and this merge may not create one with it.'
      this.#refuse(index, 'not-found', undefined, problem)
    }
    if (match.first === index) return
    this.#repeated.add(match.first)
    const earlier = this.#values[match.first]!
    for (const [name, value] of Object.entries(values)) {
      if (
        Object.hasOwn(earlier, name) &&
        !sameValue((entity.fields.get(name) as Column).codec, earlier[name] as Stored, value as Stored)
      ) {
        this.#refuse(index, 'merge-conflict', name, DIFFERENT_COPIES)
      }
    }
    this.#values[match.first] = { ...earlier, ...values }
  }

  #isNamedByHandle(index: number): boolean {
    const { ref } = this.payload
    return (
      this.read.has(index) ||
      (index === 0 && ref !== undefined && lookUpRef(this.editor.state, ref) !== undefined)
    )
  }

  #valuesToWrite(index: number): DraftValues {
    const { state } = this.editor
    const { entity, object, first } = this.matches[index]!
    const { values, linkOnly } = this.payload.objects[index]!
    if (state.spellings.size === 0 || (object === undefined && first === index)) return values
    const held = object?.values ?? this.matches[first]!.cells
    const by = linkOnly || object === undefined ? this.payload.by?.[entity.name] : undefined
    const rest = withoutSpelling(state, entity, entity.key, values, held)
    return by === undefined ? rest : withoutSpelling(state, entity, uniqueOver(entity, by)!, rest, held)
  }

  #createNew(): number[] {
    const { editor, payload, matches } = this
    const created: number[] = []
    let origin: Origin | undefined
    for (let index = 0; index < matches.length; index++) {
      const { entity, object, first } = matches[index]!
      if (object !== undefined || first < index) {
        this.#slots.push(object?.slot ?? this.#slots[first]!)
        continue
      }
      origin ??= newOrigin(
        editor,
        payload.ref !== undefined && lookUpRef(editor.state, payload.ref) === undefined
          ? payload.ref
          : payload.origin!,
      )
      const slot = instantiate(editor, payload, index, origin, this.#values[index])
      // A version in the data is there to be checked. A new row starts its own.
      if (entity.version !== undefined)
        editor.setCell(slot, entity.version.index, entity.version.constantDefault)
      created.push(slot)
      this.#slots.push(slot)
    }
    if (origin !== undefined) editor.name(origin.ref, this.#slots)
    return created
  }

  /** Where two links share a column, the later one may have moved the earlier to another parent. */
  #checkLinksHold(): void {
    for (const [foreignKey, parents] of this.#parents) {
      for (const [child, parent] of parents) {
        const held = this.editor.get(child).values[foreignKey.cell]
        const isTorn = disagreement(this.editor.state, this.editor.get(child), foreignKey) !== undefined
        if ((held === parent && !isTorn) || held === null) continue
        const shared = foreignKey.columns.find((column) => column.foreignKeys.length > 1)
        this.#refuse(
          this.#slots.indexOf(child),
          'merge-conflict',
          shared?.name,
          'two of its links share this column, and give it different values.',
        )
      }
    }
  }

  #link(index: number, toOne: boolean): void {
    const { editor } = this
    const { links } = this.payload.objects[index]!
    const slot = this.#slots[index]!
    for (const name in links) {
      const relation = this.matches[index]!.entity.fields.get(name) as Relation
      const { foreignKey } = relation.side
      if ((relation.kind === 'belongsTo') !== toOne) continue
      const given = links[name]!
      const targets = slotsOfTargets(editor, given, this.#slots)
      if (toOne) {
        if (targets.length === 0 && hasDeletedParent(editor, slot, foreignKey!)) continue
        this.#giveParent(index, slot, foreignKey!, targets[0] ?? null)
        if (targets.length === 0) setParent(editor, slot, foreignKey!, null)
        else link(editor, slot, relation, targets[0]!)
        continue
      }
      this.#checkSameList(index, relation, targets)
      dropOtherMembers(editor, slot, relation, targets)
      for (let at = 0; at < targets.length; at++) {
        const target = targets[at]!
        const member = editor.get(target)
        if (foreignKey !== undefined) {
          const source = Array.isArray(given) ? given[at] : given
          this.#giveParent(typeof source === 'number' ? source : undefined, target, foreignKey, slot)
          if (
            member.state === 'persistent' &&
            member.values[foreignKey.cell] === slot &&
            isLinkTrusted(editor.state, member, foreignKey)
          )
            continue
        }
        link(editor, slot, relation, target)
      }
    }
  }

  /** A child has one parent for each foreign key, however many times and ways the data says it. */
  #giveParent(index: number | undefined, child: number, foreignKey: ForeignKey, parent: number | null): void {
    if (index === undefined) return
    if (this.#isRepeated(index) || this.#namesParent(index, foreignKey)) {
      const attribute = foreignKey.toParent?.name ?? foreignKey.columns[0]!.name
      const parents = this.#parents.get(foreignKey) ?? new Map<number, number | null>()
      if (parents.has(child) && parents.get(child) !== parent)
        this.#refuse(index, 'merge-conflict', attribute, 'the data gives this object two different parents.')
      this.#parents.set(foreignKey, parents.set(child, parent))
    }
    const values = this.#values[this.matches[index]!.first]!
    for (let at = 0; at < foreignKey.columns.length; at++) {
      const column = foreignKey.columns[at]!
      if (!Object.hasOwn(values, column.name) || (parent === null && !foreignKey.cleared.includes(column)))
        continue
      const given = values[column.name] as Stored
      const nested =
        parent === null
          ? null
          : (this.editor.get(parent).values[foreignKey.references[at]!.index] as Stored | undefined)
      // A null beside a nested parent is how a form says that the child is new.
      if (given === null || (nested !== undefined && sameValue(column.codec, given, nested))) continue
      if (parent !== null && this.#spellsKeyOf(parent, foreignKey, values)) continue
      const problem = 'it names another parent than the nesting does. Leave it out.'
      const fault = {
        code: 'merge-conflict',
        entity: foreignKey.child,
        attribute: column.name,
        problem,
      } as const
      throw inDoubt(
        faultAt(this.payload, index, fault),
        doubtsOfNesting(this.editor, this.payload, this.#slots),
      )
    }
  }

  #spellsKeyOf(slot: number, foreignKey: ForeignKey, values: DraftValues): boolean {
    const { parent, references } = foreignKey
    const [given, held] = [parentKeyIn(values, foreignKey), this.editor.get(slot).values]
    return (
      identityIn(held, references) !== undefined &&
      agreesWith(this.editor.state, parent, references, given, held)
    )
  }

  /** Whether a draft has a say of its own in the link, beside the list that it is in. */
  #namesParent(index: number, { toParent, columns }: ForeignKey): boolean {
    const { links } = this.payload.objects[index]!
    return (
      links !== undefined &&
      (columns.length > 1 || (toParent !== undefined && Object.hasOwn(links, toParent.name)))
    )
  }

  #isRepeated(index: number): boolean {
    return this.#repeated.size > 0 && this.#repeated.has(this.matches[index]!.first)
  }

  #checkSameList(index: number, relation: Relation, targets: readonly number[]): void {
    if (!this.#isRepeated(index)) return
    const lists = this.#lists.get(relation) ?? new Map<number, readonly number[]>()
    const earlier = new Set(lists.get(this.#slots[index]!) ?? targets)
    if (earlier.size !== new Set(targets).size || targets.some((target) => !earlier.has(target))) {
      this.#refuse(
        index,
        'merge-conflict',
        relation.name,
        'the data holds this object twice, with different members for it.',
      )
    }
    this.#lists.set(relation, lists.set(this.#slots[index]!, targets))
  }
}

keepHiddenClass(new Merge({} as Editor, {} as MergePayload, [], new Map()))
