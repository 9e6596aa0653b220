// What the soft deletes of a plan take, and so where to look for times that they must not have.
import type { Plan, PlanStep } from 'varve'
import {
  type ChildSet,
  type Entity,
  isAtomic,
  isGenerated,
  type KeyValues,
  type Model,
  namesOf,
  type PlanValue,
  type Relation,
} from '#core'
import type { Neighbours } from '../sql/deletion-times.js'
import { cascadesTo, neighboursAbove, neighboursBelow } from './deletion-neighbours.js'

export type Values = Readonly<Record<string, PlanValue>>
type DeletionTime = Extract<PlanValue, { deletion: number }>

/** The number for the deletes that have no cascade, to which a plan gives the plain clock. */
const WITHOUT_CASCADE = 0

export function timeIn(values: Values, entity: Entity, model: Model): DeletionTime | undefined {
  const value = values[entity.softDelete!.name]
  if (!isAtomic(value) || value.$varve !== 'now') return undefined
  if ('deletion' in value) return value as DeletionTime
  return cascadesTo(entity, model).length === 0
    ? undefined
    : { $varve: 'now', deletion: WITHOUT_CASCADE, again: true }
}

/** What the soft deletes of a plan write to the columns of one type. */
export class Taken {
  readonly numbers = new Set<number>()
  readonly entities = new Set<Entity>()
  /** The stored rows that it names, and those of them which it takes to be live. */
  readonly named = new Map<Entity, { all: KeyValues[]; live: KeyValues[] }>()
  readonly #sets: ChildSet[] = []
  /** The relations by which the plan itself may put one of the rows below another. */
  readonly #relinked = new Set<Relation>()

  constructor(
    { steps }: Plan,
    private readonly model: Model,
    kind: string,
  ) {
    for (const step of steps) {
      const entity = model.entityNamed(step.entity)
      if (entity.softDelete?.type.kind !== kind) continue
      if (step.kind === 'updateSet') this.#sets.push(step.set)
      for (const row of 'rows' in step ? step.rows : [step]) {
        const time = 'values' in row ? timeIn(row.values, entity, model) : undefined
        if (time === undefined) continue
        this.numbers.add(time.deletion)
        this.entities.add(entity)
        const key = step.kind === 'update' && 'key' in row ? row.key! : undefined
        if (key === undefined || key.some(isGenerated)) continue
        if (!this.named.has(entity)) this.named.set(entity, { all: [], live: [] })
        this.named.get(entity)!.all.push(key as KeyValues)
        if (!time.again) this.named.get(entity)!.live.push(key as KeyValues)
      }
    }
    for (const entity of this.entities) {
      const relations = cascadesTo(entity, model)
      // A new row with one way to it was reached by that way, so what is above it is of the same delete.
      const mayBeAbove = (relation: Relation, step: PlanStep): boolean =>
        isLinkedBy(relation, step, model) &&
        (step.kind !== 'insert' || relations.length > 1 || this.numbers.has(WITHOUT_CASCADE))
      for (const relation of relations)
        if (steps.some((step) => mayBeAbove(relation, step))) this.#relinked.add(relation)
    }
  }

  /** In the order of the tables, since those below are locked. */
  *neighbours(): Generator<Neighbours> {
    const { model } = this
    const named = [...this.named].sort(([a], [b]) => a.index - b.index)
    const sets = [
      ...named.map(([{ name }, { all }]) => ({ entity: name, keys: all })),
      ...this.#sets.toReversed(),
    ]
    for (const set of sets) yield* neighboursBelow(set, model)
    for (const set of sets) {
      for (const relation of cascadesTo(model.entityNamed(set.entity), model)) {
        const isWayIn =
          'via' in set &&
          set.tree === undefined &&
          relation.kind !== 'belongsTo' &&
          relation.entity.name === set.of.entity &&
          namesOf(relation.side.foreignKey?.columns ?? []).join() === set.via.join()
        if (!isWayIn && !this.#relinked.has(relation)) yield* neighboursAbove(relation, set, model)
      }
    }
    for (const relation of this.#relinked) yield* neighboursAbove(relation, undefined, model)
  }
}

/** Whether a step links a row that it soft-deletes over the relation. Where the link is not in that row, any row. */
function isLinkedBy({ kind, target, side }: Relation, step: PlanStep, model: Model): boolean {
  const { foreignKey, end } = side
  if (end !== undefined) return step.kind === 'link' && step.table === end.join.table
  if (!('returning' in step) || step.entity !== foreignKey!.child.name) return false
  return step.rows.some(
    ({ values }) =>
      (step.kind === 'upsert' || foreignKey!.columns.some(({ name }) => (values[name] ?? null) !== null)) &&
      (kind === 'belongsTo' || timeIn(values, target, model) !== undefined),
  )
}
