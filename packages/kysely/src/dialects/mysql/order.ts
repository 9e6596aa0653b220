// An ENUM or a SET sorts by the positions of its labels, and yet compares with a string as text.
import { VarveError } from 'varve'
import type { Column, Entity, KeyValues } from '#core'
import type { Run } from '../../sql/dialect.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { catalogOf } from './catalog.js'
import { readText, text, value } from './values.js'

const LISTED = /^\s*(enum|set)\s*\(/i
const ESCAPES: Record<string, string> = { n: '\n', r: '\r', 0: '\0' }

/** An enumeration may be a native ENUM without saying so, and only the table knows the order of its labels. */
async function typeInTable(entity: Entity, column: Column, scope: Scope, run: Run): Promise<string> {
  const { sqlType = '' } = column.definition
  if (column.type.kind !== 'enum' && !LISTED.test(sqlType)) return sqlType
  const { rows } = await run(
    scope.statement(
      (parameters) =>
        `select hex(column_type) as c0 from ${catalogOf('columns', entity, parameters, scope)} and column_name = ${text(column.sqlName, parameters)}`,
    ),
  )
  return rows[0] === undefined ? sqlType : readText(String(rows[0].c0))
}

/** A condition that the column sorts after a value. Undefined where `>` says that. */
function sortsAfter(
  entity: Entity,
  column: Column,
  type: string,
  reference: string,
  after: string,
): string | undefined {
  const kind = LISTED.exec(type)?.[1]!.toLowerCase()
  if (kind === undefined) return undefined
  const labels = [...type.matchAll(/'((?:[^'\\]|''|\\.)*)'/gs)].map(([, label]) =>
    label!.replace(/''|\\(.)/gs, (_, escaped?: string) =>
      escaped === undefined ? "'" : (ESCAPES[escaped] ?? escaped),
    ),
  )
  // The catalog has ? for a character that takes four bytes.
  const placeOf = (label: string): number => {
    const shown = labels.includes(label) ? label : label.replace(/[\u{10000}-\u{10ffff}]/gu, '?')
    const place = labels.indexOf(shown)
    if (label === '' || (place >= 0 && place === labels.lastIndexOf(shown))) return place
    throw new VarveError(
      'unsupported',
      `MySQL does not tell the order of the labels of ${entity.name}.${column.name}, so it cannot be streamed. Use find with limit and offset.`,
      { entity: entity.name, attribute: column.name },
    )
  }
  if (kind === 'set') {
    const members = after === '' ? [] : after.split(',')
    return `${reference} + 0 > ${members.reduce((bits, label) => bits | (1n << BigInt(placeOf(label))), 0n)}`
  }
  const later = labels.map((_, place) => place + 1).slice(placeOf(after) + 1)
  return later.length === 0 ? 'false' : `${reference} in (${later.join(', ')})`
}

/** Spelt out column by column, since the optimiser sees no range in (a, b) > (x, y). */
export async function keyAfter(
  entity: Entity,
  references: readonly string[],
  key: KeyValues,
  scope: Scope,
  run: Run,
): Promise<(parameters: Parameters) => string> {
  const listed: (string | undefined)[] = []
  for (const [at, column] of entity.key.entries()) {
    const type = await typeInTable(entity, column, scope, run)
    listed.push(sortsAfter(entity, column, type, references[at]!, key[at] as string))
  }
  return (parameters) => {
    const compared = (at: number, operator: string): string =>
      `${references[at]} ${operator} ${value(entity.key[at]!, key[at]!, parameters, scope)}`
    const ranges = references.map((_, last) =>
      references
        .slice(0, last + 1)
        .map((_, at) => (at < last ? compared(at, '=') : (listed[at] ?? compared(at, '>'))))
        .join(' and '),
    )
    return `(${ranges.join(' or ')})`
  }
}
