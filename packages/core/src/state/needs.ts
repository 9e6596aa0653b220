import { VarveError } from '../errors.js'
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity, namesOf, type Side } from '../schema/model.js'
import type { KeyValues } from '../values/stored.js'
import { rowIsGone } from './faults.js'
import { byStoredKey, describeKey, identityIn, isKnownMissing, keyIn, storedKey } from './identity.js'
import type { Need } from './loaded.js'
import { holderOf, knownBy } from './references.js'
import type { State } from './state.js'
import type { Tracked } from './tracked.js'
import { indexOver } from './uniques.js'

/** What a step returns when it lacks rows. The effect layer fetches them and asks again. */
export interface NotLoaded {
  readonly needs: readonly Need[]
  /** The refusal for a caller who cannot load. */
  error(): VarveError
}

/** The outcome of a step, for a caller who cannot load. */
export function loadedOrThrow<T extends object>(outcome: T | NotLoaded): T {
  if ('needs' in outcome) throw outcome.error()
  return outcome
}

type OpenNeed = Need & {
  keys: KeyValues[]
  deep?: boolean
  withDeleted?: boolean
  toTouch?: boolean
  hidden?: readonly string[]
  included?: boolean
}

/** Has the rows of a need come with these hidden columns. */
export function withHidden(need: OpenNeed, columns: readonly Column[], isIncluded: boolean): void {
  for (const { name } of columns) {
    if (!need.hidden?.includes(name)) need.hidden = [...(need.hidden ?? []), name].sort()
    if (isIncluded) need.included = true
  }
}

function namedIndex(entity: Entity, columns: readonly Column[]): { unique: string } | undefined {
  const unique = indexOver(entity, columns)
  return unique && { unique: unique.name }
}

/** Gathers all that one step lacks, so that it can be fetched with one query for each table. */
export class Needs {
  #groups: Map<object, OpenNeed> | undefined

  #refusal: VarveError | undefined

  constructor(private readonly state: State) {}

  get isEmpty(): boolean {
    return this.#groups === undefined
  }

  #start(group: object, need: OpenNeed): OpenNeed {
    ;(this.#groups ??= new Map()).set(group, need)
    return need
  }

  rowByKey(entity: Entity, columns: readonly Column[], key: KeyValues, deep = false): OpenNeed {
    const need =
      this.#groups?.get(columns) ??
      this.#start(columns, {
        kind: 'rows',
        entity: entity.name,
        by: namesOf(columns),
        keys: [],
        ...namedIndex(entity, columns),
      })
    need.keys.push(key)
    if (deep) need.deep = true
    return need
  }

  /** The current row of an expired object or a stub. */
  row(object: Tracked, deep = false): OpenNeed {
    if (isKnownMissing(this.state, object.entity, object.identity!)) throw rowIsGone(object)
    const unique = knownBy(object)
    if (unique !== undefined) return this.rowByKey(object.entity, unique, keyIn(object.stored!, unique))
    return this.rowByKey(object.entity, object.entity.key, storedKey(object), deep)
  }

  /** The row of an expired object, in case it is gone. A caller who cannot load gets the refusal. */
  rowOrRefusal(object: Tracked, refusal: VarveError): void {
    this.#refusal = refusal
    this.row(object)
  }

  /** Members that hold a unique key of their owner can be found only once its value is sure. Until then this asks for that. */
  members(side: Side, owner: Tracked, deep = false, withDeleted = false): OpenNeed | undefined {
    const { references } = side
    const { entity, stored, slot } = owner
    if (references === entity.key) return this.#members(side, storedKey(owner), deep, withDeleted)
    const identity = identityIn(stored!, references)
    const isSure =
      knownBy(owner) === references ||
      (identity !== undefined && holderOf(this.state, entity, references, identity)?.slot === slot)
    if (isSure) return this.#members(side, keyIn(stored!, references), false, withDeleted)
    this.row(owner)
    return undefined
  }

  /** For an owner that the session may not have. */
  membersByKey(side: Side, ownerKey: KeyValues, withDeleted = false): void {
    const { owner: entity, references } = side
    if (references === entity.key) return void this.#members(side, ownerKey, false, withDeleted)
    const owner = byStoredKey(this.state, entity, identityOfKey(entity.key, ownerKey))
    if (owner?.state === 'persistent') this.members(side, owner, false, withDeleted)
    else this.rowByKey(entity, entity.key, ownerKey)
  }

  #members(side: Side, values: KeyValues, deep: boolean, withDeleted: boolean): OpenNeed {
    const need =
      this.#groups?.get(side) ??
      this.#start(side, { kind: 'members', entity: side.owner.name, side: side.id, keys: [] })
    need.keys.push(values)
    if (withDeleted && side.member.softDelete !== undefined) need.withDeleted = true
    if (deep) need.deep = true
    return need
  }

  list(): Need[] {
    return [...(this.#groups?.values() ?? [])]
  }

  /** `step` names what lacks the rows, and `remedy` the call that loads by itself. */
  notLoaded(step: string, remedy: string): NotLoaded {
    const needs = this.list()
    // Not enumerable, since a log would print every key.
    const error = (): VarveError =>
      Object.defineProperty(this.#errorFor(needs, step, remedy), 'needs', { value: needs })
    return { needs, error }
  }

  #errorFor(needs: readonly Need[], step: string, remedy: string): VarveError {
    if (this.#refusal !== undefined) {
      const { code, message, entity, key } = this.#refusal
      return new VarveError(code, `${message} That object is expired, and its row may be gone. ${remedy}`, {
        entity,
        key,
      })
    }
    const first = needs[0]!
    const [entity, key] = [first.entity, first.keys[0]!]
    const side =
      first.kind === 'members' ? this.state.model.entityNamed(entity).sideNamed(first.side) : undefined
    const subject = describeKey(entity, key)
    const what =
      side === undefined
        ? `the row of ${subject}`
        : `${subject}.${(side.relation ?? side.narrowed[0])?.name ?? side.id}`
    const more = needs.reduce((count, need) => count + need.keys.length, -1)
    const message = `${step} needs ${what}${more > 0 ? ` and ${more} more` : ''} from the database. ${remedy}`
    return new VarveError('not-loaded', message, { entity, key, attribute: side?.relation?.name })
  }
}
