// Some writes are right only while other rows are where the session saw them: the parent that a child touches, and
// the members that a new order leaves in place. The plan has the database confirm that, under a lock.
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity, type ForeignKey, namesOf } from '../schema/model.js'
import { keyIn, storedKey } from '../state/identity.js'
import { membersOf } from '../state/members.js'
import { isPlacedByOrder } from '../state/positions.js'
import { isHandedDown } from '../state/references.js'
import { scopeWhere } from '../state/scope.js'
import { isColumnExpired, objectAt, type State } from '../state/state.js'
import { isColumnEdited, parentIn, type Tracked } from '../state/tracked.js'
import type { Identity, KeyValues } from '../values/stored.js'
import { assigns, isGenerated, type MoveCheck, type Plan, type PlanStep } from './plan.js'

interface Seen {
  readonly entity: Entity
  readonly reason: string
  readonly rows: Map<Identity, MoveCheck['rows'][number]>
}

/** What the writes of one flush rest on. */
export class SeenPlaces {
  /** A link, or the position in one. */
  readonly #seen = new Map<ForeignKey | Column, Seen>()

  constructor(private readonly state: State) {}

  #note(place: ForeignKey | Column, reason: string, row: Tracked, values: readonly unknown[] | null): void {
    if (values?.includes(undefined)) return
    const { entity } = row
    if (!this.#seen.has(place)) this.#seen.set(place, { entity, reason, rows: new Map() })
    const key = storedKey(row)
    const held = values === null || values.includes(null) ? null : (values as KeyValues)
    this.#seen.get(place)!.rows.set(identityOfKey(entity.key, key), { key, values: held })
  }

  /** The stored parent that a row touches. Its own version, where that is checked, would show a move already. */
  noteParent(row: Tracked, foreignKey: ForeignKey, parent: Tracked | undefined): void {
    if (row.state === 'persistent' && row.entity.version !== undefined) return
    if (parent !== undefined && parent.stored === undefined) return
    const reason = `a write of it touches its ${foreignKey.parent.name}`
    this.#note(foreignKey, reason, row, parent ? keyIn(parent.stored!, foreignKey.references) : null)
  }

  /** The stored lists in which a new order has placed a member. */
  noteNewOrders(changed: readonly Tracked[]): void {
    const { state } = this
    const noted = new Set<string>()
    for (const member of state.model.hasOrderedLists ? changed : []) {
      for (const foreignKey of member.entity.foreignKeys) {
        if (!isPlacedByOrder(state, member, foreignKey)) continue
        const owner = parentIn(member.values, foreignKey)!
        if (noted.size < noted.add(`${owner} ${foreignKey.side.index}`).size)
          this.#noteList(owner, foreignKey)
      }
    }
  }

  #noteList(owner: number, foreignKey: ForeignKey): void {
    const { state } = this
    const { side, columns, position } = foreignKey
    const reason = `its ${side.owner.name}.${side.relation!.name} gets a new order`
    for (const member of membersOf(state, objectAt(state, owner), side)) {
      // One that was expired when the order was given is written whatever it holds.
      const isKnown =
        member.state === 'persistent' &&
        parentIn(member.stored, foreignKey) === owner &&
        !(isColumnExpired(state, member, position!) && isColumnEdited(member, position!))
      if (isKnown) this.#note(position!, reason, member, keyIn(member.stored!, [...columns, position!]))
    }
  }

  /** The plan with the checks for them, each before the first step that locks or may move its rows. */
  withChecks(plan: Plan): Plan {
    if (this.#seen.size === 0 || plan.steps.length === 0) return plan
    const seen = [...this.#seen].sort(([, a], [, b]) => a.entity.index - b.entity.index)
    const checks = seen.map(([place, { entity, reason, rows }]): MoveCheck => {
      const first = plan.steps.findIndex((step) => this.#mayMove(step, entity))
      const step = plan.steps[first]
      // The step locks its own rows in order, and so they are locked in that order here.
      const isOwn = step?.entity === entity.name && (step.kind === 'update' || step.kind === 'delete')
      for (const { key } of isOwn ? step.rows : []) {
        const identity = key.some(isGenerated) ? undefined : identityOfKey(entity.key, key as KeyValues)
        if (identity !== undefined && !rows.has(identity)) rows.set(identity, { key: key as KeyValues })
      }
      return {
        kind: 'unmoved',
        step: first < 0 ? plan.steps.length - 1 : first,
        entity: entity.name,
        attributes: namesOf('field' in place ? [...place.orders!.columns, place] : place.columns),
        rows: [...rows.values()].sort((a, b) =>
          entity.key.reduce((order, { codec }, at) => order || codec.compare(a.key[at]!, b.key[at]!), 0),
        ),
        where: scopeWhere(this.state.settings, entity) ?? {},
        reason,
      }
    })
    return { ...plan, checks: [...(plan.checks ?? []), ...checks] }
  }

  #mayMove(step: PlanStep, entity: Entity): boolean {
    if (step.kind === 'insert' || step.kind === 'link' || step.kind === 'unlink') return false
    if (step.entity === entity.name || (step.kind !== 'update' && step.kind !== 'upsert')) return true
    const keys = this.state.model.entityNamed(step.entity).columns.filter(isHandedDown)
    return step.rows.some((row) =>
      keys.some(({ name }) =>
        'overwrite' in row ? row.overwrite.includes(name) : assigns(row.values, name),
      ),
    )
  }
}
