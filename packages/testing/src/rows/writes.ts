// A plan as what it does to rows, without its grouping, its reasons and its hints to the effect layer.
import type { Plan, PlanStep } from 'varve'
import {
  type FlushResults,
  type Generated,
  isGenerated,
  isPlainObject,
  type KeyValues,
  type PlanValue,
  type RowSet,
  type StepOf,
  type Stored,
} from '#core'
import type { Where } from './conditions.js'
import { type Cells, cellsFrom, placeholder, type Table, type Tables, valuesIn } from './tables.js'

/** A value, or a change that the database works out. */
export type Written =
  | Stored
  | { readonly $varve: 'increment'; readonly by: Stored }
  | { readonly $varve: 'now' | 'default' | 'onWrite' }
export type Values = Readonly<Record<string, Written>>

export function isComputed(value: Written | undefined): value is Exclude<Written, Stored> {
  return isPlainObject(value)
}

export interface Upsert {
  readonly by: readonly string[]
  readonly overwrite: readonly string[]
  /** The plan does not know its key. */
  readonly awaitsKey: boolean
  /** The database's whole answer, where that is known. */
  readonly result: readonly Stored[] | undefined
}

export interface RowWrite {
  readonly kind: 'insert' | 'update' | 'delete'
  readonly table: Table
  readonly key: KeyValues
  readonly values: Values
  /** What the version column must hold. Null where any will do. */
  readonly version?: Stored | undefined
  /** The values that the database chose, where its answer is known. */
  readonly returned: Cells
  /** A join row that may be there, or be gone, already. Or an upsert that is not known to have inserted its row. */
  readonly isUncertain?: boolean
  /** Makes an insert an upsert. */
  readonly upsert?: Upsert | undefined
  readonly ref?: string
  /** Its step and its row in the plan. */
  readonly place: readonly [step: number, row?: number]
}

/** Rows by their keys, or the children of other rows, with all their descendants over `tree`. */
export type Rows =
  | { readonly table: Table; readonly keys: readonly KeyValues[] }
  | {
      readonly table: Table
      readonly via: readonly string[]
      readonly of: Rows
      readonly tree?: readonly string[] | undefined
      readonly where?: Where | undefined
    }

export interface SetWrite {
  readonly kind: 'set'
  readonly table: Table
  readonly rows: Rows
  /** What it sets: NULL, or the clock. Without them it deletes. */
  readonly values: Values | undefined
  /** The keys that it reached, if the database told them. */
  readonly reached: readonly KeyValues[] | undefined
  readonly place: readonly [step: number]
}

export type Write = RowWrite | SetWrite

/** Gives a generated key, or undefined if it is not known. */
export type KeyGiver = (ref: string, attribute: string) => Stored | undefined

/** Whether the database chooses the value. A step returns the same columns for all of its rows. */
export function isFromDatabase(
  { kind, table, values, upsert }: Pick<RowWrite, 'kind' | 'table' | 'values' | 'upsert'>,
  name: string,
): boolean {
  if (upsert !== undefined) return upsert.awaitsKey || !table.key.includes(name)
  if (table.entity !== undefined && table.columns.get(name)?.readBack) return true
  if (Object.hasOwn(values, name)) return isComputed(values[name])
  return kind === 'insert' || table.columns.get(name)?.readOnly === true
}

export function changesKey(write: Write): boolean {
  return write.kind === 'update' && write.table.key.some((name) => Object.hasOwn(write.values, name))
}

/** The key of the row once it is written. */
export function keyAfter({
  table,
  key,
  values,
  upsert,
}: Pick<RowWrite, 'table' | 'key' | 'values' | 'upsert'>): KeyValues {
  if (upsert !== undefined) return key
  const isWritten = (name: string): boolean =>
    Object.hasOwn(values, name) && !table.columns.get(name)?.readBack
  return table.key.map((name, at) => (isWritten(name) ? values[name] : key[at]) as Stored)
}

export function nullsIn(names: readonly string[]): Cells {
  return Object.fromEntries(names.map((name) => [name, null]))
}

function rowsOf(tables: Tables, set: RowSet): Rows {
  const table = tables.named(set.entity)
  return 'keys' in set
    ? { table, keys: set.keys }
    : { table, via: set.via, of: rowsOf(tables, set.of), tree: set.tree, where: set.where }
}

export function givesKeys(step: PlanStep): step is StepOf<'insert' | 'upsert'> {
  return (step.kind === 'insert' || step.kind === 'upsert') && step.returning.length > 0
}

/** The keys that the database gave to the rows of a plan. */
export function keysIn({ steps }: Plan, results: FlushResults | undefined): KeyGiver {
  const given = new Map<string, Cells>()
  steps.forEach((step, at) => {
    if (!givesKeys(step)) return
    step.rows.forEach(({ ref }, row) => given.set(ref, cellsFrom(step.returning, results?.[at]?.[row] ?? [])))
  })
  return (ref, attribute) => given.get(ref)?.[attribute]
}

function writesOfStep(
  tables: Tables,
  step: PlanStep,
  at: number,
  keyOf: KeyGiver,
  results: FlushResults[number] | undefined,
): Write[] {
  const generated = ({ ref, attribute }: Omit<Generated, '$varve'>): Stored =>
    keyOf(ref, attribute) ?? placeholder(ref, attribute)
  const resolve = (value: PlanValue): Stored => (isGenerated(value) ? generated(value) : (value as Stored))
  switch (step.kind) {
    case 'deleteSet':
    case 'clearSet':
    case 'updateSet': {
      const rows = rowsOf(tables, step.set)
      const values =
        step.kind === 'clearSet'
          ? nullsIn(step.attributes)
          : 'values' in step
            ? (step.values as Values)
            : undefined
      return [
        {
          kind: 'set',
          table: tables.named(step.entity),
          rows,
          values,
          reached: step.reportKeys ? results : undefined,
          place: [at],
        },
      ]
    }
    case 'unlinkSet': {
      const { child: table, columns: via } = tables.collection(step.entity, step.side).toOwner
      const rows = { table, via, of: rowsOf(tables, step.owners) }
      return [{ kind: 'set', table, rows, values: undefined, reached: undefined, place: [at] }]
    }
    case 'link':
    case 'unlink': {
      const { toOwner, toMember } = tables.collection(step.entity, step.side)
      const [table, names] = [toOwner.child, [...toOwner.columns, ...toMember!.columns]]
      return step.rows.map(({ key, otherKey }, row) => {
        const cells = cellsFrom(names, [...key, ...otherKey].map(resolve))
        const [kind, values] = step.kind === 'link' ? (['insert', cells] as const) : (['delete', {}] as const)
        return {
          kind,
          table,
          key: valuesIn(cells, table.key),
          values,
          returned: {},
          isUncertain: !step.certain,
          place: [at, row],
        }
      })
    }
    default: {
      const [kind, table] = [
        step.kind === 'upsert' ? 'insert' : step.kind,
        tables.named(step.entity),
      ] as const
      return step.rows.map((planned, row) => {
        const { ref, key } = planned
        const values: Record<string, Written> = {}
        for (const [name, value] of Object.entries('values' in planned ? planned.values : {}))
          if (!isPlainObject(value) || (value as { $varve?: string }).$varve !== 'keep')
            values[name] = resolve(value)
        for (const name of ('defaults' in planned && planned.defaults) || [])
          values[name] = { $varve: 'default' }
        const result = results?.[row]
        const upsert =
          step.kind === 'upsert'
            ? { by: step.by, overwrite: step.rows[row]!.overwrite, awaitsKey: key === undefined, result }
            : undefined
        const returned: Record<string, Stored> = {}
        if (step.kind !== 'delete' && results?.[row] !== undefined)
          step.returning.forEach((name, position) => {
            if (isFromDatabase({ kind, table, values, upsert }, name))
              returned[name] = results[row]![position]!
          })
        return {
          kind,
          table,
          key: table.key.map((attribute, at) =>
            kind === 'insert' && isFromDatabase({ kind, table, values, upsert }, attribute)
              ? generated({ ref, attribute })
              : resolve(key?.[at] ?? (values[attribute] as Stored)),
          ),
          values,
          version: 'version' in planned ? planned.version : undefined,
          returned,
          ...(step.kind === 'upsert' && { upsert, isUncertain: result?.length !== step.returning.length }),
          ref,
          place: [at, row],
        }
      })
    }
  }
}

export function writesOf(
  tables: Tables,
  plan: Plan,
  results?: FlushResults,
  keyOf = keysIn(plan, results),
): Write[] {
  return plan.steps.flatMap((step, at) => writesOfStep(tables, step, at, keyOf, results?.[at]))
}
