// A live database gives other keys and other times than it did when the run was recorded.
import type { Column, Model } from '../../../core/src/schema/model.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { isPlainObject } from '../../../core/src/values/stored.js'
import { type CellOrigin, cellsOf, CellWalk } from '../format/cells.js'
import type { Step } from '../format/steps.js'

const KEYED_REF = /^([^:#~/@]+)((?:@\d+)?#)(.*)$/s
const VARYING_KINDS = ['uuid', 'date', 'timestamp', 'timestamptz']

/** The column from which a foreign key takes its values, in the end. */
function sourceOf(column: Column): Column {
  const seen = new Set<Column>()
  while (column.foreignKeys.length > 0 && !seen.has(column)) {
    seen.add(column)
    const { columns, parent } = column.foreignKeys[0]!
    column = parent.key[columns.indexOf(column)]!
  }
  return column
}

function isGenerated({ definition, isKey, databaseDefault }: Column): boolean {
  return definition.generated === true || (isKey && databaseDefault)
}

/** Its values tell nothing but when or where the row was written. */
function isStamp({ definition, type, databaseDefault, readOnly }: Column): boolean {
  return (
    definition.version === 'database' || (VARYING_KINDS.includes(type.kind) && (databaseDefault || readOnly))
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

  constructor(private readonly model: Model) {
    const filled = model.entities.flatMap(({ columns }) =>
      columns.filter((column) => isGenerated(sourceOf(column)) || isStamp(column)),
    )
    this.#filledNames = new Set([...filled.flatMap(({ name, sqlName }) => [name, sqlName]), 'insertId'])
  }

  #pairingOf(column: Column): Pairing {
    const source = sourceOf(column)
    if (!this.#pairings.has(source)) this.#pairings.set(source, { recorded: new Map(), taken: new Set() })
    return this.#pairings.get(source)!
  }

  /** Generated values pair one to one, in the order in which each side first shows them. */
  learn(recorded: Step, live: Step): void {
    const isKey = (column: Column): boolean => isGenerated(sourceOf(column))
    const waiting = new Map<Pairing, Set<Stored>>()
    for (const { value, column } of cellsOf(this.model, recorded, isKey)) {
      const pairing = this.#pairingOf(column)
      if (!pairing.taken.has(value))
        waiting.set(pairing, (waiting.get(pairing) ?? new Set<Stored>()).add(value))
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

  #translate(value: Stored, column: Column): Stored {
    return this.#pairings.get(sourceOf(column))?.recorded.get(value) ?? value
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
    return new CellWalk(this.model, (value, column) => this.#translate(value, column), ref).step(live)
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

  /** A step without what may differ between two databases that behave alike: stamps, wording, and the order of keys. */
  essenceOf(step: Step): Step {
    const { error, ...rest } = new CellWalk(this.model, (value, column) =>
      isStamp(column) && !isGenerated(sourceOf(column)) ? '<from the database>' : value,
    ).step(step)
    const { code, entity, attribute } = error?.fields ?? {}
    const isOrdered = step.query?.orderBy !== undefined || step.query?.expression !== undefined
    return {
      ...rest,
      needs: rest.needs?.map((need) => ({ ...need, keys: sorted(need.keys) })),
      query: rest.query && { ...rest.query, keys: rest.query.keys && sorted(rest.query.keys) },
      plan: rest.plan && sortLists(rest.plan),
      batches: isOrdered ? rest.batches : rest.batches?.map(withSortedRows),
      results: rest.results?.map(sorted),
      error: error && { name: error.name, message: '', fields: { code, entity, attribute } },
    }
  }
}

/** Objects go by the order of their keys' names, so that a file whose keys were reordered sorts alike. */
function sorted<T>(items: readonly T[]): T[] {
  const byName = (_: string, value: unknown): unknown =>
    isPlainObject(value) ? Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)) : value
  return items
    .map((item) => [JSON.stringify(item, byName), item] as const)
    .sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0))
    .map(([, item]) => item)
}

function sortLists<T>(value: T, name = ''): T {
  if (Array.isArray(value))
    return (
      name === 'rows' || name === 'keys' ? sorted(value) : value.map((item: unknown) => sortLists(item))
    ) as T
  if (!isPlainObject(value)) return value
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, sortLists(item, key)])) as T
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
