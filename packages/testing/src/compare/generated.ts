// A live database gives other keys and other times than it did when the run was recorded.
import { type CellOrigin, type Column, isPlainObject, type Model, type Stored } from '#core'
import { cellsOf, StepWalk } from '../format/cells.js'
import { type Answer, requestOf, type Step } from '../format/steps.js'

const KEYED_REF = /^([^:#~/@]+)((?:@\d+)?#)(.*)$/s
const VARYING_KINDS = ['uuid', 'date', 'timestamp', 'timestamptz']

function isGenerated({ definition, isKey, isReferenced, databaseDefault }: Column): boolean {
  return definition.generated === true || ((isKey || isReferenced === true) && databaseDefault)
}

function isKey(column: Column): boolean {
  return isGenerated(column.original())
}

function addTo<K, V>(sets: Map<K, Set<V>>, key: K, value: V): void {
  sets.set(key, (sets.get(key) ?? new Set<V>()).add(value))
}

/** Its values tell nothing but when or where the row was written. */
function isStamp({ definition, type, databaseDefault, readOnly, onWrite }: Column): boolean {
  return (
    definition.version === 'database' ||
    onWrite !== undefined ||
    (VARYING_KINDS.includes(type.kind) && (databaseDefault || readOnly))
  )
}

interface Pairing {
  /** The recorded value for each live one. */
  readonly recorded: Map<Stored, Stored>
  readonly taken: Set<Stored>
}

/** Pairs the values that the live database made up with the recorded ones, and translates steps by that. */
export class GeneratedValues {
  readonly #pairings = new Map<Column, Pairing>()
  /** What the caller's own queries read from columns that the database fills, as `[recorded, live]`. */
  readonly #ownPairs = new Set<string>()
  readonly #filledNames: ReadonlySet<string>

  /** The recorded keys that the code named before any answer gave them, so that it knew them from elsewhere. */
  readonly #brought = new Map<Pairing, Set<Stored>>()

  constructor(
    private readonly model: Model,
    steps: readonly Step[],
  ) {
    const seen = new Map<Pairing, Set<Stored>>()
    for (const step of steps) {
      for (const part of [requestOf(step), step]) {
        for (const { value, column } of cellsOf(model, part, isKey)) {
          const pairing = this.#pairingOf(column)
          if (part !== step && !seen.get(pairing)?.has(value)) addTo(this.#brought, pairing, value)
          addTo(seen, pairing, value)
        }
      }
    }
    const filled = model.entities.flatMap(({ columns }) =>
      columns.filter((column) => isGenerated(column.original()) || isStamp(column)),
    )
    this.#filledNames = new Set([...filled.flatMap(({ name, sqlName }) => [name, sqlName]), 'insertId'])
  }

  #pairingOf(column: Column): Pairing {
    const source = column.original()
    if (!this.#pairings.has(source)) this.#pairings.set(source, { recorded: new Map(), taken: new Set() })
    return this.#pairings.get(source)!
  }

  /** Generated values pair one to one, in the order in which each side first shows them. */
  learn(recorded: Step, live: Step): void {
    const waiting = new Map<Pairing, Set<Stored>>()
    for (const { value, column } of cellsOf(this.model, recorded, isKey)) {
      const pairing = this.#pairingOf(column)
      if (!pairing.taken.has(value)) addTo(waiting, pairing, value)
    }
    const queues = new Map([...waiting].map(([pairing, values]) => [pairing, values.values()]))
    for (const { value, column } of cellsOf(this.model, live, isKey)) {
      const pairing = this.#pairingOf(column)
      const partner = pairing.recorded.has(value) ? undefined : queues.get(pairing)?.next().value
      if (partner === undefined) continue
      pairing.recorded.set(value, partner)
      pairing.taken.add(partner)
    }
    const isTime = (column: Column, origin: CellOrigin): boolean =>
      origin === 'returned' && VARYING_KINDS.includes(column.type.kind) && !isKey(column)
    const times = cellsOf(this.model, recorded, isTime)
    cellsOf(this.model, live, isTime).forEach(({ value, column }, at) => {
      if (times[at]?.column === column) this.#pairingOf(column).recorded.set(value, times[at].value)
    })
  }

  /** Pairs the keys that a request brings along with those that the recorded run brought. */
  learnFromRequest(live: Step): void {
    for (const { value, column } of cellsOf(this.model, live, isKey)) {
      const pairing = this.#pairingOf(column)
      if (pairing.recorded.has(value)) continue
      const free = [...(this.#brought.get(pairing) ?? [])].filter((each) => !pairing.taken.has(each))
      const partner = free.includes(value) ? value : free[0]
      if (partner === undefined) continue
      pairing.recorded.set(value, partner)
      pairing.taken.add(partner)
    }
  }

  #translate(value: Stored, column: Column): Stored {
    return this.#pairings.get(column.original())?.recorded.get(value) ?? value
  }

  #translateRef(ref: string): string {
    const [, name = '', mark, identity = ''] = KEYED_REF.exec(ref) ?? []
    const key = this.model.entityByName.get(name)?.key
    if (key === undefined) return ref
    if (key.length === 1)
      return `${name}${mark}${this.#translate(key[0]!.type.kind === 'integer' ? Number(identity) : identity, key[0]!)}`
    const values = JSON.parse(identity) as Stored[]
    return `${name}${mark}${JSON.stringify(values.map((value, at) => this.#translate(value, key[at]!)))}`
  }

  /** A live step with the recorded values. */
  translate(live: Step): Step {
    const ref = (text: string): string => this.#translateRef(text)
    return new StepWalk(this.model, (value, column) => this.#translate(value, column), ref).step(live)
  }

  /** In the result of a caller's query, a field that is named like a column which the database fills may differ. */
  learnFromOwnRows(recorded: unknown, live: unknown): void {
    if (typeof recorded !== 'object' || typeof live !== 'object' || recorded === null || live === null) return
    for (const [name, was] of Object.entries(recorded)) {
      const is = (live as Record<string, unknown>)[name]
      if (!this.#filledNames.has(name)) this.learnFromOwnRows(was, is)
      else if (was !== null && is !== null) this.#ownPairs.add(JSON.stringify([was, is]))
    }
  }

  /** For values whose column is not known: whether the live one is paired with the recorded one anywhere. */
  standsFor(recorded: unknown, live: unknown): boolean {
    if (!Array.isArray(live) && this.#ownPairs.has(JSON.stringify([recorded, live]))) return true
    if (isPlainObject(recorded) && isPlainObject(live) && recorded['$varve'] === 'bigint')
      return this.standsFor(recorded['value'], live['value'])
    if (typeof live !== typeof recorded || typeof live === 'object') return false
    return [...this.#pairings.values()].some(({ recorded: pairs }) =>
      [String(live), Number(live)].some(
        (form) => pairs.has(form) && String(pairs.get(form)) === String(recorded),
      ),
    )
  }

  /** An answer without what may differ between two databases that behave alike: stamps, wording, and the order of keys. */
  essenceOf(step: Step): Answer {
    const { batches, values, total, results, result, error } = new StepWalk(this.model, (value, column) =>
      isStamp(column) && !isGenerated(column.original()) ? '<from the database>' : value,
    ).step(step)
    const { code, entity, attribute } = error?.fields ?? {}
    const isOrdered = step.query?.orderBy !== undefined || step.query?.expression !== undefined
    return {
      batches: batches?.map((batch) => ({
        ...(isOrdered ? batch : withSortedRows(batch)),
        spellings: undefined,
      })),
      values,
      total,
      results,
      result,
      error: error && { name: error.name, message: '', fields: { code, entity, attribute } },
    }
  }
}

function sorted<T>(items: readonly T[]): T[] {
  return items
    .map((item) => [JSON.stringify(item), item] as const)
    .sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0))
    .map(([, item]) => item)
}

function withSortedRows(batch: NonNullable<Step['batches']>[number]): typeof batch {
  const { rows, through } = batch
  const pairs = sorted(rows.map((row, at) => [row, through?.owners[at] ?? []] as const))
  return {
    ...batch,
    rows: pairs.map(([row]) => row),
    through: through && { ...through, owners: pairs.map(([, owner]) => owner) },
  }
}
