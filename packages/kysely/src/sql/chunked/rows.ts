import type { Column, Entity, PlanValue, Stored } from '#core'
import type { RawResult, Statement } from '../dialect.js'
import { itemName, type Scope } from '../scope.js'
import type { Syntax, Target } from './syntax.js'

/** SQLite's limit on the terms of a UNION. It also bounds the cost of a CASE with a branch for each row. */
const MOST_ROWS = 500
/** SQLite takes 32,766. */
const MOST_PARAMETERS = 32_000
/** A character takes up to six bytes in a MySQL statement, so this stays within a packet of 4 MB. */
const MOST_CHARACTERS = 500_000

interface Row {
  readonly key?: readonly PlanValue[] | undefined
  readonly otherKey?: readonly PlanValue[]
  readonly values?: Readonly<Record<string, PlanValue>>
}

function sizeOf(value: unknown): number {
  if (typeof value === 'string') return value.length + 8
  return Array.isArray(value) ? value.reduce((size: number, item) => size + sizeOf(item), 0) : 8
}

/** Cuts rows, in order, into parts that each fit a statement. `width` is the most parameters that a row takes. */
export function partsOf<R extends Row>(rows: readonly R[], width: number): R[][] {
  const most = Math.min(MOST_ROWS, Math.floor(MOST_PARAMETERS / width))
  const parts: R[][] = []
  let room = 0
  for (const row of rows) {
    const values = Object.values(row.values ?? {})
    // A key may be repeated for each value.
    const size = sizeOf(values) + sizeOf([row.key, row.otherKey]) * (values.length + 2)
    if (parts.length === 0 || size > room || parts.at(-1)!.length >= most) {
      parts.push([])
      room = MOST_CHARACTERS
    }
    parts.at(-1)!.push(row)
    room -= size
  }
  return parts
}

export interface Lookup {
  readonly statements: readonly Statement[]
  /** The values of each row in the order asked for. One that was not found is undefined. */
  read(results: readonly RawResult[]): (Stored[] | undefined)[]
}

/** Reads columns of rows. The database says which row is which, since only it knows when two keys are equal. */
export function lookUp(
  entity: Entity,
  rows: readonly Target[],
  columns: readonly Column[],
  ending: string,
  syntax: Syntax,
  scope: Scope,
): Lookup {
  const parts = partsOf(
    rows.map(({ key, version, where }) => ({ key, version, where })),
    entity.key.length + 1,
  )
  const decode = scope.rowDecoder(columns)
  return {
    statements: parts.map((part) =>
      scope.statement((parameters) => syntax.locate(entity, part, columns, parameters, scope) + ending),
    ),
    read: (results) =>
      parts.flatMap((part, at) => {
        const found = new Array<Stored[] | undefined>(part.length).fill(undefined)
        for (const row of results[at]!.rows)
          found[Number(String(row[itemName(columns.length)]))] = decode(row)
        return found
      }),
  }
}
