// Generated keys without RETURNING. For an INSERT whose rows are all listed and all without a key, InnoDB reserves one
// run of values at once, in every innodb_autoinc_lock_mode, and the server reports the first.
import { VarveError } from 'varve'
import type { Column, Entity, RowOf, Stored } from '#core'
import { allFound, insertText } from '../../sql/chunked/insert.js'
import { lookUp } from '../../sql/chunked/rows.js'
import type { Facts, Syntax } from '../../sql/chunked/syntax.js'
import type { Job } from '../../sql/dialect.js'
import { runAll } from '../../sql/jobs.js'
import type { Scope } from '../../sql/scope.js'
import { catalogOf } from './catalog.js'
import { text } from './values.js'

function refuse(entity: Entity, column: Column): never {
  const message =
    `MySQL reports a generated key only for an AUTO_INCREMENT column, which ${entity.name}.${column.name} is not. ` +
    'Give each row its key, for instance with default(() => crypto.randomUUID()).'
  throw new VarveError('unsupported', message, { entity: entity.name, attribute: column.name })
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
      `select concat(@@auto_increment_increment) as c0 from ${catalogOf('columns', entity, parameters, scope)} ` +
      `and column_name = ${text(counted!.sqlName, parameters)} and extra like '%auto_increment%'`,
  )
  return {
    statements: [
      ...parts.map((rows) =>
        scope.statement((parameters) => insertText(entity, rows, parameters, syntax, scope)),
      ),
      ...(counter === undefined ? [settings] : []),
    ],
    async finish(results, run) {
      if (counter !== undefined && counter.column?.toLowerCase() !== counted!.sqlName.toLowerCase())
        refuse(entity, counted!)
      const stride =
        counter?.stride ?? BigInt(String(results.at(-1)!.rows[0]?.c0 ?? refuse(entity, counted!)))
      const keys = parts.flatMap((rows, at) => {
        const reported = results[at]!.insertId ?? refuse(entity, counted!)
        // The driver reads it as signed, and only a trigger makes a negative key.
        const isUnsigned = !triggerSetsKey || /unsigned|serial/i.test(counted!.definition.sqlType ?? '')
        const first = isUnsigned ? BigInt.asUintN(64, reported) : reported
        return rows.map(({ values }, place) =>
          entity.key.map((column) =>
            column === counted
              ? column.codec.revive(first + BigInt(place) * stride)
              : (values[column.name] as Stored),
          ),
        )
      })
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
