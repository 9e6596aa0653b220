// What the allow list of a merge gives, once it is known which objects the data stands for.
import { type AllowEntry, type Draft, targetsIn } from '../actions/action.js'
import { isRestricted } from '../actions/allow.js'
import { type Entity, namesOf, type Relation, type Side } from '../schema/model.js'
import { isLinked } from '../state/members.js'
import type { State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { type Matched, refuse } from './merge-guards.js'

/** Where the data holds an object, and what the list says of that place. */
export interface Place {
  readonly index: number
  /** Absent where an object may only be linked. */
  readonly entry: AllowEntry | undefined
  /** Absent at the top. */
  readonly owner?: { readonly index: number; readonly relation: Relation; readonly heldAlready: boolean }
}

/**
 * The places that the list reaches, or undefined if the merge has no list. It runs before any link is changed, so
 * that the data cannot first take an object and then call it its own.
 */
export function placesOf(state: State, matched: Matched): Place[] | undefined {
  const { payload, matches } = matched
  const { objects, allow, roots = [0] } = payload
  if (!isRestricted(payload)) return undefined
  const entryAt = (index: number, rule: number | true): AllowEntry | undefined => {
    if (objects[index]!.linkOnly) return undefined
    if (allow === undefined) return impliedEntry(matches[index]!.entity, objects[index]!)
    return rule === true ? undefined : allow[rule]
  }
  const places = roots.map((index): Place => ({ index, entry: entryAt(index, 0) }))
  const reached = new Set(roots)
  for (const { index, entry } of places) {
    const { entity, object: own } = matches[index]!
    for (const [name, targets] of Object.entries(objects[index]!.links ?? {})) {
      if (entry === undefined || !Object.hasOwn(entry, name)) continue
      const relation = entity.fields.get(name) as Relation
      for (const target of targetsIn(targets)) {
        if (typeof target !== 'number' || reached.has(target)) continue
        const other = matches[target]!.object
        const heldAlready = own !== undefined && other !== undefined && holds(state, own, relation, other)
        if (other !== undefined && !heldAlready && objects[target]!.mustBelong) {
          const problem = `it does not belong to this ${own === undefined ? 'new ' : ''}${entity.name}. To let this merge take it over, allow ${name} with $adopt: true.`
          refuse(matched, target, 'not-allowed', undefined, problem)
        }
        reached.add(target)
        const owner = { index, relation, heldAlready }
        places.push({ index: target, entry: entryAt(target, entry[name]!), owner })
      }
    }
  }
  return places
}

function holds(state: State, own: Tracked, { kind, side }: Relation, other: Tracked): boolean {
  return kind === 'belongsTo'
    ? isLinked(state, other.slot, side, own)
    : isLinked(state, own.slot, side, other)
}

/** An action of the first release has no list. Its data was checked against one when it was made. */
function impliedEntry(entity: Entity, { links = {}, pinned = [] }: Draft): AllowEntry {
  const columns = namesOf(entity.columns).filter((name) => !pinned.includes(name))
  return Object.fromEntries([...columns, ...Object.keys(links)].map((name) => [name, true]))
}

/** The list by object. An object that the data holds in several places has what each of them gives. */
export class Grants {
  readonly #entries = new Map<number, AllowEntry[]>()
  /** For each side, the links that the data names, as `owner member`. */
  readonly #links = new Map<Side, Set<string>>()
  /** For each side, the owners that were taken with `$adopt` by one of its members. */
  readonly #adopted = new Map<Side, Set<number>>()

  constructor({ payload }: Matched, places: readonly Place[], slots: readonly number[]) {
    for (const { index, entry, owner } of places) {
      const slot = slots[index]!
      const entries = this.#entries.get(slot) ?? []
      if (entry !== undefined && !entries.includes(entry)) this.#entries.set(slot, [...entries, entry])
      if (owner === undefined) continue
      const { kind, side } = owner.relation
      const own = slots[owner.index]!
      addTo(this.#links, side, kind === 'belongsTo' ? `${slot} ${own}` : `${own} ${slot}`)
      if (kind === 'belongsTo' && entry !== undefined && !payload.objects[index]!.mustBelong)
        addTo(this.#adopted, side, slot)
    }
  }

  /** Whether the list has an entry for the object itself, which lets the data create it. */
  has(slot: number): boolean {
    return this.#entries.has(slot)
  }

  lists(slot: number, field: { readonly name: string } | undefined): boolean {
    return (
      field !== undefined &&
      this.#entries.get(slot)?.some((entry) => Object.hasOwn(entry, field.name)) === true
    )
  }

  /** Whether the data makes this link through a listed relation. */
  links(owner: number, side: Side, member: number): boolean {
    return this.#links.get(side)?.has(`${owner} ${member}`) === true
  }

  /** Whether the owner may lose members: its relation is listed, or it was adopted in a one-to-one. */
  removesFrom(owner: number, side: Side): boolean {
    return (
      [side.relation, ...side.narrowed].some((relation) => this.lists(owner, relation)) ||
      (side.relation?.kind === 'hasOne' && this.#adopted.get(side)?.has(owner) === true)
    )
  }
}

function addTo<T>(groups: Map<Side, Set<T>>, side: Side, item: T): void {
  groups.set(side, (groups.get(side) ?? new Set<T>()).add(item))
}
