// Generated keys. RETURNING gives rows in no promised order, so each is sent with its rowid, which grows in the order
// of insertion.
import { VarveError } from 'varve'
import type { Entity, RowOf, Stored } from '#core'
import { insertText } from '../../sql/chunked/insert.js'
import type { Syntax } from '../../sql/chunked/syntax.js'
import { isIdentity } from '../../sql/ddl.js'
import type { Job, RawResult, RawRow, Statement } from '../../sql/dialect.js'
import { runAll } from '../../sql/jobs.js'
import { itemName, type Scope } from '../../sql/scope.js'

/** Once the largest rowid is taken, SQLite picks them at random, and they lie much further apart than this. */
const WIDEST_GAP = 2n ** 32n

/** Undefined if the rowids do not tell the order, as in a table WITHOUT ROWID. */
function inOrder({ rows }: RawResult, position: number): RawRow[] | undefined {
  const numbered = rows.map((row) => ({ row, rowid: BigInt(row[itemName(position)] as string) }))
  numbered.sort((a, b) => Number(a.rowid - b.rowid))
  const gaps = numbered.slice(1).map(({ rowid }, at) => rowid - numbered[at]!.rowid)
  return gaps.every((gap) => gap > 0n && gap < WIDEST_GAP) ? numbered.map(({ row }) => row) : undefined
}

function command(sql: string): Statement {
  return { sql, parameters: [] }
}

/** Here a trigger rewrites a key by an UPDATE, which RETURNING does not show. The rowid still finds the row. */
export function insertAndTellKey(
  entity: Entity,
  row: RowOf<'insert'>,
  syntax: Syntax,
  scope: Scope,
): Statement[] {
  const [table, key] = [scope.table(entity), scope.selectList(entity.key, scope.references(entity.key))]
  return [
    scope.statement((parameters) =>
      Object.keys(row.values).length === 0
        ? `insert into ${table} default values`
        : insertText(entity, [row], parameters, syntax, scope),
    ),
    command(`select ${key} from ${table} where _rowid_ = last_insert_rowid() and changes() = 1`),
  ]
}

export function insertForKeys(
  entity: Entity,
  given: readonly (readonly RowOf<'insert'>[])[],
  syntax: Syntax,
  scope: Scope,
): Job {
  const { key } = entity
  const isRowid = key.length === 1 && isIdentity(key[0]!)
  const isBlank = (row: RowOf<'insert'>): boolean => Object.keys(row.values).length === 0
  // DEFAULT VALUES inserts one row. For a rowid, NULL says the same.
  const parts = given.flatMap((rows) => {
    if (!isBlank(rows[0]!)) return [rows]
    return isRowid
      ? [rows.map((row) => ({ ...row, values: { [key[0]!.name]: null } }))]
      : rows.map((row) => [row])
  })
  const returning = `returning ${scope.selectList(key, scope.references(key))}, cast(last_insert_rowid() as text) as c${key.length}`
  const insert = (rows: readonly RowOf<'insert'>[]): Statement =>
    scope.statement((parameters) =>
      isBlank(rows[0]!)
        ? `insert into ${scope.table(entity)} default values ${returning}`
        : `${insertText(entity, rows, parameters, syntax, scope)} ${returning}`,
    )
  const mayRepeat = !isRowid && parts.some((rows) => rows.length > 1)
  const refuse = (what: string): never => {
    const message = `SQLite ${what} new rows of ${entity.name}. Make the key an INTEGER PRIMARY KEY, declare its default with defaultSql(), or give each row its key.`
    throw new VarveError('unsupported', message, { entity: entity.name })
  }
  return {
    statements: [...(mayRepeat ? [command('savepoint varve_keys')] : []), ...parts.map(insert)],
    async finish(results, run): Promise<Stored[][]> {
      let found = results.slice(mayRepeat ? 1 : 0).map((result) => inOrder(result, key.length))
      if (found.includes(undefined)) {
        if (!mayRepeat) refuse('did not give rising keys to')
        await run(command('rollback to savepoint varve_keys'))
        found = (
          await runAll(
            parts.flat().map((row) => insert([row])),
            run,
          )
        ).map(({ rows }) => rows)
      }
      if (mayRepeat) await run(command('release savepoint varve_keys'))
      const keys = (found as RawRow[][]).flat().map(scope.rowDecoder(key))
      return keys.some((each) => each.includes(null)) ? refuse('gave no key to') : keys
    },
  }
}
