// What SQLite and MySQL do alike in an upsert.
import type { Column, RowOf, Stored } from '#core'
import { byShape } from '../batching.js'
import type { RawResult, Statement } from '../dialect.js'
import { itemName, type Parameters, type Scope } from '../scope.js'
import { isNamedBy, type Upsert } from '../upsert.js'
import { shaperOf } from './insert.js'
import { partsOf } from './rows.js'
import type { Syntax } from './syntax.js'

type Row = RowOf<'upsert'>

/** The rows of each INSERT. They keep their order, which is that of the locks. */
export function insertParts(rows: readonly Row[], { entity }: Upsert, syntax: Syntax): Row[][] {
  return byShape<Row>(rows, shaperOf(entity, syntax), true).flatMap((shape) =>
    partsOf(shape, 3 * entity.columns.length),
  )
}

export interface Search {
  readonly statements: readonly Statement[]
  /** Each row that was found, with the place of the upsert that names it, in the order of those places. */
  read(results: readonly RawResult[]): [place: number, values: Stored[]][]
}

/** A SELECT for each row, so that each goes by the index and locks no other. `wrap` completes it. */
export function search(
  rows: readonly Row[],
  upsert: Upsert,
  scope: Scope,
  wrap: (select: string, given: (column: Column) => string) => string = (select) => select,
): Search {
  const { entity, by, selected } = upsert
  const list = scope.selectList(selected, scope.references(selected, 't'))
  const number = itemName(selected.length)
  let place = 0
  const select = ({ values }: Row, parameters: Parameters): string => {
    const given = (column: Column): string =>
      scope.dialect.value(column, values[column.name] as Stored, parameters, scope)
    const start = `select ${list}, '${place++}' as ${number} from ${scope.table(entity)} t`
    return wrap(`${start} where ${isNamedBy(upsert, given, parameters, scope)}`, given)
  }
  const decode = scope.rowDecoder(selected)
  return {
    statements: partsOf(rows, 4 * (by.length + entity.scope.length + 1)).map((part) =>
      scope.statement((parameters) => part.map((row) => select(row, parameters)).join(' union all ')),
    ),
    read: (results) =>
      results
        .flatMap((result) => result.rows)
        .map((row): [number, Stored[]] => [Number(String(row[number])), decode(row)])
        .sort(([a], [b]) => a - b),
  }
}
