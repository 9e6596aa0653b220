// Puts the writes in order. Tables have a fixed rank, and a row leaves that order only to wait for another.
import { keepSpecimen } from '../collections/specimens.js'
import type { Entity, Model } from '../schema/model.js'
import { compareCells, keyIn } from '../state/identity.js'
import { refOf } from '../state/refs.js'
import type { State } from '../state/state.js'
import { isAtomic, takesAtomic } from '../values/atomic.js'
import { Detours } from './cycles.js'
import type { Edge, Operation, Verb } from './operations.js'
import type { PlanStep } from './plan.js'

/** After this many steps for one table and verb, the rest of a chain is written with NULLs first. */
const MOST_WAVES = 32

/** All the writes of one kind to one table. */
export class Group {
  /** It starts only when these are finished. */
  readonly after: Group[] = []
  ready: Operation[] = []
  remaining = 0
  waves = 0

  constructor(
    readonly rank: number,
    /** For a group that is one step, made beforehand. */
    readonly step?: PlanStep,
  ) {
    if (step !== undefined) this.remaining = 1
  }
}

const DELETE_ORDER = ['unlinkSet', 'delete', 'deleteSet', 'clearSet']

/** Join rows go first, then writes from parents to children, then new join rows, then deletes from children to parents. */
function rankOf({ entities }: Model, kind: PlanStep['kind'], entity: Entity): number {
  if (kind === 'unlink') return -1
  if (kind === 'update' || kind === 'insert') return 2 * entity.index + (kind === 'insert' ? 1 : 0)
  if (kind === 'link') return 2 * entities.length
  return (
    2 * entities.length + DELETE_ORDER.length * (entities.length - entity.index) + DELETE_ORDER.indexOf(kind)
  )
}

export interface Ordered {
  readonly steps: PlanStep[]
  /** For each step, the slot of each of its rows. */
  readonly slots: (readonly number[])[]
}

export class Schedule {
  readonly #groups: Group[] = []
  readonly #rowGroups = new Map<number, Group>()
  readonly #operations: Operation[] = []

  constructor(private readonly state: State) {}

  groupOf(verb: Verb, entity: Entity): Group {
    const rank = rankOf(this.state.model, verb, entity)
    let group = this.#rowGroups.get(rank)
    if (group === undefined) this.#rowGroups.set(rank, (group = this.#insert(new Group(rank))))
    return group
  }

  #insert(group: Group): Group {
    this.#groups.splice(this.#groups.findLastIndex(({ rank }) => rank <= group.rank) + 1, 0, group)
    return group
  }

  addStep(step: PlanStep, entity: Entity): Group {
    return this.#insert(new Group(rankOf(this.state.model, step.kind, entity), step))
  }

  add(operation: Operation): void {
    const group = this.groupOf(operation.verb, operation.object.entity)
    group.remaining++
    this.#operations.push(operation)
    if (operation.waiting === 0) group.ready.push(operation)
  }

  cut(edge: Edge): void {
    edge.isCut = true
    if (--edge.to.waiting === 0) this.groupOf(edge.to.verb, edge.to.object.entity).ready.push(edge.to)
  }

  /** Undefined when steps over sets wait for each other, and their rows must be loaded instead. */
  run(): Ordered | undefined {
    const ordered: Ordered = { steps: [], slots: [] }
    let detours: Detours | undefined
    const open = (): Operation[] => this.#operations.filter((operation) => !operation.isDone)
    for (;;) {
      const group = this.#groups.find(
        (each) =>
          each.remaining > 0 &&
          (each.step !== undefined || each.ready.length > 0) &&
          each.after.every(({ remaining }) => remaining === 0),
      )
      if (group === undefined) {
        if (this.#groups.every(({ remaining }) => remaining === 0)) return ordered
        if (!(detours ??= new Detours(this.state, this)).breakCycles(open())) return undefined
      } else if (group.step !== undefined) {
        group.remaining = 0
        ordered.steps.push(group.step)
        ordered.slots.push([])
      } else if (++group.waves === MOST_WAVES) {
        ;(detours ??= new Detours(this.state, this)).shorten(
          open(),
          ({ verb, object }) => this.groupOf(verb, object.entity) === group,
        )
      } else {
        this.#takeWave(group, ordered)
      }
    }
  }

  /** One step: the rows that are ready, and then those that waited only for a place behind them. */
  #takeWave(group: Group, into: Ordered): void {
    const wave: Operation[] = []
    let levels = 0
    for (; group.ready.length > 0; levels++) {
      // A detour may have given a ready row something new to wait for.
      const level = group.ready.filter(
        (operation) => operation.waiting === 0 && !operation.isDone && (operation.isDone = true),
      )
      group.ready = []
      inKeyOrder(level).forEach((operation) => {
        wave.push(operation)
        if (operation.edges !== undefined)
          for (const edge of operation.edges) if (edge.isWeak && !edge.isCut) this.cut(edge)
      })
    }
    if (wave.length === 0) return
    wave.forEach(({ edges }) => edges?.forEach((edge) => edge.isCut || this.cut(edge)))
    group.remaining -= wave.length
    into.steps.push(stepOf(wave, levels > 1))
    into.slots.push(wave.map(({ object }) => object.slot))
  }
}

keepSpecimen([new Schedule({} as State), new Group(0)])

/** Every session locks rows in the same order. Rows with keys yet to be generated stay in the order of their creation. */
function inKeyOrder(operations: Operation[]): Operation[] {
  const key = operations[0]?.object.entity.key ?? []
  const compare = ({ object: a }: Operation, { object: b }: Operation): number => {
    const order = compareCells(key, a.stored ?? a.values, b.stored ?? b.values)
    return order === 0 ? a.slot - b.slot : order
  }
  return operations.every((operation, at) => at === 0 || compare(operations[at - 1]!, operation) < 0)
    ? operations
    : operations.sort(compare)
}

function stepOf(wave: readonly Operation[], isOrdered: boolean): PlanStep {
  const { verb, object } = wave[0]!
  const entity = object.entity.name
  const order = isOrdered ? { ordered: true as const } : undefined
  if (verb === 'delete') {
    const rows = wave.map(({ object, reason, key, version }) =>
      version === undefined
        ? { ref: refOf(object), reason, key }
        : { ref: refOf(object), reason, key, version },
    )
    return { kind: verb, entity, rows, ...order }
  }
  const returning = object.entity.columns
    .filter((column) => {
      const { name, readOnly, isKey, databaseDefault } = column
      if (readOnly) return verb === 'insert' || !isKey
      if (verb === 'insert' && databaseDefault && wave.some(({ values }) => !Object.hasOwn(values, name)))
        return true
      return takesAtomic(column) && wave.some(({ values }) => isAtomic(values[name]))
    })
    .map(({ name }) => name)
  if (verb === 'insert') {
    const rows = wave.map(({ object, reason, values }) =>
      object.claim === undefined
        ? { ref: refOf(object), reason, values }
        : { ref: refOf(object), reason, key: keyIn(object.values, object.entity.key), values },
    )
    return { kind: verb, entity, rows, returning, ...order }
  }
  const rows = wave.map(({ object, reason, key, version, values }) =>
    version === undefined
      ? { ref: refOf(object), reason, key, values }
      : { ref: refOf(object), reason, key, version, values },
  )
  return { kind: verb, entity, rows, returning }
}
