// Generated keys. For an INSERT whose rows are all listed and all without a key, InnoDB reserves one run of values at
// once, in every innodb_autoinc_lock_mode, and the server reports the first. But Galera changes the step of that run
// whenever a node comes or goes, also within a transaction. So MariaDB is asked for all the keys, and MySQL, which has no
// RETURNING, for its step once more.
import { VarveError } from 'varve'
import type { Column, Entity, RowOf, Stored } from '#core'
import { allFound, insertText } from '../../sql/chunked/insert.js'
import { lookUp } from '../../sql/chunked/rows.js'
import type { Facts, Syntax } from '../../sql/chunked/syntax.js'
import type { Job, RawResult, Statement } from '../../sql/dialect.js'
import { command, runAll } from '../../sql/jobs.js'
import type { Scope } from '../../sql/scope.js'
import { catalogOf } from './catalog.js'
import { text } from './values.js'

function refuse(entity: Entity, column: Column): never {
  const message =
    `MySQL reports a generated key only for an AUTO_INCREMENT column, which ${entity.name}.${column.name} is not. ` +
    'Give each row its key, for instance with default(() => crypto.randomUUID()).'
  throw new VarveError('unsupported', message, { entity: entity.name, attribute: column.name })
}

const STRIDE = 'select concat(@@auto_increment_increment) as c0'

/** They rise with the rows of the INSERT, in whatever order they come back. */
function returnedKeys({ rows }: RawResult): bigint[] | undefined {
  if (rows.length === 0) return undefined
  return rows.map(({ c0 }) => BigInt(String(c0))).sort((a, b) => (a < b ? -1 : 1))
}

function strideMoved({ name }: Entity): VarveError {
  const message = `auto_increment_increment changed while rows of ${name} were inserted, so their keys are not known. Run the transaction again; db.transaction does so with the retries option.`
  return new VarveError('serialization-failure', message, { entity: name })
}

/** MariaDB's RETURNING shows what a BEFORE trigger has set. To MySQL it is a comment, which no name may end. */
export function insertAndTellKey(
  entity: Entity,
  row: RowOf<'insert'>,
  syntax: Syntax,
  scope: Scope,
): Statement[] {
  const key = scope.selectList(entity.key, scope.references(entity.key))
  const returning = key.includes('*/') ? '' : ` /*M!100500 returning ${key} */`
  return [scope.statement((parameters) => insertText(entity, [row], parameters, syntax, scope) + returning)]
}

export function insertForKeys(
  entity: Entity,
  given: readonly (readonly RowOf<'insert'>[])[],
  { counter, triggerSetsKey }: Facts,
  syntax: Syntax,
  scope: Scope,
): Job {
  const parts = triggerSetsKey ? given.flat().map((row) => [row]) : given
  const missing = entity.key.filter(({ name }) => parts.some(([row]) => !Object.hasOwn(row!.values, name)))
  const counted = missing.find(({ type }) => type.kind === 'integer' || type.kind === 'bigint')
  for (const column of missing) if (column !== counted) refuse(entity, column)
  const settings = scope.statement(
    (parameters) =>
      `${STRIDE} from ${catalogOf('columns', entity, parameters, scope)} ` +
      `and column_name = ${text(counted!.sqlName, parameters)} and extra like '%auto_increment%'`,
  )
  const name = scope.dialect.quote(counted!.sqlName)
  // To MySQL this is a comment, which no name may end.
  const returning = name.includes('*/') ? '' : ` /*M!100500 returning concat(${name}) as c0 */`
  return {
    statements: [
      ...parts.map((rows) =>
        scope.statement(
          (parameters) =>
            insertText(entity, rows, parameters, syntax, scope) + (rows.length > 1 ? returning : ''),
        ),
      ),
      ...(counter === undefined ? [settings] : []),
    ],
    async finish(results, run) {
      if (counter !== undefined && counter.column?.toLowerCase() !== counted!.sqlName.toLowerCase())
        refuse(entity, counted!)
      const stride =
        counter?.stride ?? BigInt(String(results.at(-1)!.rows[0]?.c0 ?? refuse(entity, counted!)))
      const countOn = (result: RawResult, length: number): bigint[] => {
        const reported = result.insertId ?? refuse(entity, counted!)
        // The driver reads it as signed, and only a trigger makes a negative key.
        const isUnsigned = !triggerSetsKey || /unsigned|serial/i.test(counted!.definition.sqlType ?? '')
        const first = isUnsigned ? BigInt.asUintN(64, reported) : reported
        return Array.from({ length }, (_, place) => first + BigInt(place) * stride)
      }
      const keys = parts.flatMap((rows, at) => {
        const numbers = returnedKeys(results[at]!) ?? countOn(results[at]!, rows.length)
        return rows.map(({ values }, place) =>
          entity.key.map((column) =>
            column === counted ? column.codec.revive(numbers[place]!) : (values[column.name] as Stored),
          ),
        )
      })
      if (parts.some((rows, at) => rows.length > 1 && results[at]!.rows.length === 0)) {
        const { rows } = await run(command(STRIDE))
        if (BigInt(String(rows[0]!.c0)) !== stride) throw strideMoved(entity)
      }
      // Another engine may not have kept to that run.
      const lookup = lookUp(
        entity,
        keys.map((key) => ({ key })),
        [],
        '',
        syntax,
        scope,
      )
      allFound(entity, lookup.read(await runAll(lookup.statements, run)))
      return keys
    },
  }
}
