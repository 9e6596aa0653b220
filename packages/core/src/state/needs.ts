import { VarveError } from '../errors.js'
import { type Column, type Entity, namesOf, type Side, sideNamed } from '../schema/model.js'
import type { KeyValues } from '../values/stored.js'
import { rowIsGone } from './faults.js'
import { describeKey, isKnownMissing, storedKey } from './identity.js'
import type { Need } from './loaded.js'
import type { State } from './state.js'
import type { Tracked } from './tracked.js'

/** A step lacks rows. The effect layer fetches `needs` and asks again; anywhere else it reaches the caller. */
export class NeedsRows extends VarveError {
  readonly #needs: readonly Need[]

  constructor(message: string, needs: readonly Need[], attribute?: string, refusal?: VarveError) {
    const { entity, key } = refusal ?? { entity: needs[0]!.entity, key: needs[0]!.keys[0] }
    super(refusal?.code ?? 'not-loaded', message, { entity, key, attribute })
    this.#needs = needs
  }

  get needs(): readonly Need[] {
    return this.#needs
  }
}

/** Gathers all that one step lacks, so that it can be fetched with one query for each table. */
export class Needs {
  #groups: Map<object, Need & { keys: KeyValues[]; deep?: boolean }> | undefined

  #refusal: VarveError | undefined

  constructor(private readonly state: State) {}

  get isEmpty(): boolean {
    return this.#groups === undefined
  }

  #add(group: object, key: KeyValues, deep: boolean, make: () => Need & { keys: KeyValues[] }): void {
    let need = (this.#groups ??= new Map()).get(group)
    if (need === undefined) this.#groups.set(group, (need = make()))
    need.keys.push(key)
    if (deep) need.deep = true
  }

  rowByKey(entity: Entity, columns: readonly Column[], key: KeyValues, deep = false): void {
    this.#add(columns, key, deep, () => ({
      kind: 'rows',
      entity: entity.name,
      by: namesOf(columns),
      keys: [],
    }))
  }

  /** The current row of an expired object or a stub. */
  row(object: Tracked, deep = false): void {
    if (isKnownMissing(this.state, object.entity, object.identity!)) throw rowIsGone(object)
    this.rowByKey(object.entity, object.entity.key, storedKey(object), deep)
  }

  /** The row of an expired object, in case it is gone. A caller who cannot load gets the refusal. */
  rowOrRefusal(object: Tracked, refusal: VarveError): void {
    this.#refusal = refusal
    this.row(object)
  }

  members(side: Side, ownerKey: KeyValues, deep = false): void {
    this.#add(side, ownerKey, deep, () => ({
      kind: 'members',
      entity: side.owner.name,
      side: side.id,
      keys: [],
    }))
  }

  list(): Need[] {
    return [...(this.#groups?.values() ?? [])]
  }

  /** `remedy` names the call that loads by itself. */
  throwIfAny(step: string, remedy: string): void {
    if (this.isEmpty) return
    const needs = this.list()
    if (this.#refusal !== undefined) {
      const message = `${this.#refusal.message} That object is expired, and its row may be gone. ${remedy}`
      throw new NeedsRows(message, needs, undefined, this.#refusal)
    }
    const first = needs[0]!
    const subject = describeKey(first.entity, first.keys[0]!)
    const side =
      first.kind === 'members'
        ? sideNamed(this.state.model.entityByName.get(first.entity)!, first.side)
        : undefined
    const what = side === undefined ? `the row of ${subject}` : `${subject}.${side.relation?.name ?? side.id}`
    const more = needs.reduce((count, need) => count + need.keys.length, -1)
    const message = `${step} needs ${what}${more > 0 ? ` and ${more} more` : ''} from the database. ${remedy}`
    throw new NeedsRows(message, needs, side?.relation?.name)
  }
}
