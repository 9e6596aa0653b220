import type { MergePayload, Values } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import { keepSpecimen } from '../collections/specimens.js'
import type { ErrorCode } from '../errors.js'
import type { Column, ForeignKey, Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { setParent } from '../state/foreign-keys.js'
import { identityIn } from '../state/identity.js'
import { isLinked } from '../state/members.js'
import { describeObject, lookUpRef } from '../state/refs.js'
import { isLinkTrusted } from '../state/state.js'
import { isInSession, type Origin } from '../state/tracked.js'
import { enter } from '../state/transitions.js'
import { sameValue, type Stored } from '../values/stored.js'
import { link } from './attach.js'
import { instantiate, linkByColumns, newOrigin, slotsOfTargets } from './build.js'
import { setColumns } from './columns.js'
import { type Match, matchDrafts } from './merge-match.js'
import { dropOtherMembers } from './relations.js'

export function merge(editor: Editor, payload: MergePayload): void {
  const matches = matchDrafts(editor, payload)
  if (editor.needs.isEmpty) new Merge(editor, payload, matches).run()
}

/** Lets a new ref name the result of a merge that created nothing under it. */
export function nameResult(editor: Editor, { ref }: MergePayload, slot: number): void {
  if (ref !== undefined && lookUpRef(editor.state, ref) === undefined)
    editor.name(newOrigin(editor, ref).ref, slot)
}

/** The second half of a merge, once every draft is matched. */
class Merge {
  readonly #slots: number[] = []
  /** For each foreign key, the parent that the data gives each child. */
  readonly #parents = new Map<ForeignKey, Map<number, number | null>>()
  /** The lists given so far for objects that the data holds more than once. */
  readonly #lists = new Map<Relation, Map<number, readonly number[]>>()
  readonly #repeated = new Set<number>()

  constructor(
    private readonly editor: Editor,
    private readonly payload: MergePayload,
    private readonly matches: readonly Match[],
  ) {}

  run(): void {
    const { editor, payload, matches } = this
    if (matches.length === 0) return
    const values = this.#combineCopies()
    const created = this.#createNew(values)
    for (let index = 0; index < matches.length; index++) this.#checkOwnership(index)
    matches.forEach(({ object, first }, index) => {
      if (object !== undefined && first === index) setColumns(editor, object.slot, values[index]!)
    })
    // Lists first: a child that names its parent then joins a list that did not mention it.
    for (const toOne of [false, true]) {
      for (let index = 0; index < matches.length; index++)
        if (payload.objects[index]!.links !== undefined) this.#link(index, toOne)
    }
    for (const slot of created) if (!isInSession(editor.get(slot))) enter(editor, slot)
    for (const slot of created) linkByColumns(editor, slot)
    nameResult(editor, payload, this.#slots[0]!)
  }

  #refuse(index: number, code: ErrorCode, attribute: string | undefined, problem: string): never {
    throw faultAt(this.payload, index, { code, entity: this.matches[index]!.entity, attribute, problem })
  }

  /** Gives the first draft of each object the values of all its copies. */
  #combineCopies(): Values[] {
    const firstBySlot = new Map<number, number>()
    const values = this.payload.objects.map((draft) => draft.values)
    this.matches.forEach((match, index) => {
      const { entity, object } = match
      if (object !== undefined) {
        match.first = firstBySlot.get(object.slot) ?? index
        firstBySlot.set(object.slot, match.first)
        this.#checkVersion(index)
      } else if (this.payload.objects[index]!.mustExist) {
        this.#refuse(
          index,
          'not-found',
          undefined,
          identityIn(match.cells, entity.key) === undefined
            ? 'here it must be an existing object, given by its key.'
            : 'no row has this key. Leave the key out to create one.',
        )
      }
      if (match.first === index) return
      this.#repeated.add(match.first)
      const earlier = values[match.first]!
      for (const [name, value] of Object.entries(values[index]!)) {
        if (
          Object.hasOwn(earlier, name) &&
          !sameValue((entity.fields.get(name) as Column).codec, earlier[name] as Stored, value as Stored)
        ) {
          this.#refuse(
            index,
            'merge-conflict',
            name,
            'the data holds this object twice, with different values for it.',
          )
        }
      }
      values[match.first] = { ...earlier, ...values[index] }
    })
    return values
  }

  #checkVersion(index: number): void {
    const { entity, cells, object } = this.matches[index]!
    const { version } = entity
    if (version === undefined || cells[version.index] === undefined || object!.stored === undefined) return
    if (sameValue(version.codec, cells[version.index] as Stored, object!.stored[version.index] as Stored))
      return
    const error = faultAt(this.payload, index, {
      code: 'stale-data',
      entity,
      attribute: version.name,
      problem: `${describeObject(object!)} has changed since this data was read. Read it again and repeat the edit.`,
    })
    throw Object.assign(error, { key: entity.key.map((column) => object!.stored![column.index]) })
  }

  #createNew(values: readonly Values[]): number[] {
    const { editor, payload } = this
    const created: number[] = []
    let origin: Origin | undefined
    this.matches.forEach(({ object, first }, index) => {
      if (object !== undefined || first < index)
        return void this.#slots.push(object?.slot ?? this.#slots[first]!)
      const isRefNew = payload.ref !== undefined && lookUpRef(editor.state, payload.ref) === undefined
      origin ??= newOrigin(editor, isRefNew ? payload.ref! : payload.origin!)
      created.push(instantiate(editor, payload, index, origin, values[index]))
      this.#slots.push(created.at(-1)!)
    })
    if (origin !== undefined) editor.name(origin.ref, this.#slots)
    return created
  }

  /** Runs before any link is changed, so that the data cannot first take an object and then claim it. */
  #checkOwnership(index: number): void {
    const { links } = this.payload.objects[index]!
    const { state } = this.editor
    for (const name in links) {
      const { kind, side } = this.matches[index]!.entity.fields.get(name) as Relation
      const targets = links[name]!
      for (const target of typeof targets === 'object' ? (targets ?? []) : [targets]) {
        if (typeof target !== 'number' || !this.payload.objects[target]!.mustBelong) continue
        const other = this.matches[target]!.object
        const own = this.editor.get(this.#slots[index]!)
        if (
          other === undefined ||
          (kind === 'belongsTo'
            ? isLinked(state, other.slot, side, own)
            : isLinked(state, own.slot, side, other))
        )
          continue
        this.#refuse(
          target,
          'not-allowed',
          undefined,
          `${describeObject(other)} does not belong to ${describeObject(own)}. To let this merge take it over, allow ${name} with $adopt: true.`,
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
        this.#claimParent(index, slot, foreignKey!, targets[0] ?? null)
        if (targets.length === 0) setParent(editor, slot, foreignKey!, null)
        else link(editor, slot, relation, targets[0]!)
        continue
      }
      this.#checkSameList(index, relation, targets)
      dropOtherMembers(editor, slot, relation, targets)
      targets.forEach((target, at) => {
        const member = editor.get(target)
        if (foreignKey !== undefined) {
          const source = Array.isArray(given) ? given[at] : given
          this.#claimParent(typeof source === 'number' ? source : undefined, target, foreignKey, slot)
          if (
            member.state === 'persistent' &&
            member.values[foreignKey.cell] === slot &&
            isLinkTrusted(editor.state, member, foreignKey)
          )
            return
        }
        link(editor, slot, relation, target)
      })
    }
  }

  /** A child has one parent for each foreign key, however many times and ways the data says it. */
  #claimParent(
    index: number | undefined,
    child: number,
    foreignKey: ForeignKey,
    parent: number | null,
  ): void {
    if (index === undefined) return
    const attribute = foreignKey.toParent?.name ?? foreignKey.columns[0]!.name
    if (this.#repeated.has(this.matches[index]!.first) || this.payload.objects[index]!.links !== undefined) {
      const parents = this.#parents.get(foreignKey) ?? new Map<number, number | null>()
      if (parents.has(child) && parents.get(child) !== parent)
        this.#refuse(index, 'merge-conflict', attribute, 'the data gives this object two different parents.')
      this.#parents.set(foreignKey, parents.set(child, parent))
    }
    const { values } = this.payload.objects[index]!
    foreignKey.columns.forEach((column, at) => {
      if (!Object.hasOwn(values, column.name) || (parent === null && !foreignKey.cleared.includes(column)))
        return
      const given = values[column.name] as Stored
      const nested =
        parent === null
          ? null
          : (this.editor.get(parent).values[foreignKey.parent.key[at]!.index] as Stored | undefined)
      // A null beside a nested parent is how a form says that the child is new.
      if (given === null || (nested !== undefined && sameValue(column.codec, given, nested))) return
      this.#refuse(
        index,
        'merge-conflict',
        column.name,
        'it names another parent than the nesting does. Leave it out.',
      )
    })
  }

  #checkSameList(index: number, relation: Relation, targets: readonly number[]): void {
    if (!this.#repeated.has(this.matches[index]!.first)) return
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

keepSpecimen(new Merge({} as Editor, {} as MergePayload, []))
