// The read by which a flush proves that no other transaction has moved the rows that its writes rest on.
import { type Plan, VarveError } from 'varve'
import { type Column, describeKey, type Entity, KeySet, type KeyValues } from '#core'
import type { Job, Run, Statement } from './dialect.js'
import { narrowed } from './row-filter.js'
import { chunks, type Scope } from './scope.js'
import { collated } from './spellings.js'

type MoveCheck = Extract<NonNullable<Plan['checks']>[number], { kind: 'unmoved' }>

function partsOf(keys: readonly KeyValues[], { dialect }: Scope): (readonly KeyValues[])[] {
  return keys.length === 0 ? [] : chunks(keys, Math.floor(dialect.mostKeyValues / (2 * keys[0]!.length)))
}

/** The lock of an UPDATE that changes no key. */
function lockClause({ dialect }: Scope): string {
  const lock =
    dialect.name === 'postgres' ? 'for no key update' : dialect.lock({ mode: 'update', onLocked: 'wait' })
  return ` ${lock}`.trimEnd()
}

export function unmovedJob(check: MoveCheck, locks: boolean, scope: Scope): Job {
  const entity = scope.entity(check.entity)
  const { key } = entity
  const held = scope.columns(entity, check.attributes)
  const columns = [...key, ...held]
  const ending = locks ? lockClause(scope) : ''
  const select = (keys: readonly KeyValues[], by = key): Statement =>
    scope.statement((parameters) => {
      const references = scope.references(by, 't')
      const compared =
        by === key
          ? references
          : collated(
              references,
              by.map((column) => column.original()),
            )
      const isNamed = scope.dialect.matchKeys(compared, by, keys, parameters, scope)
      return (
        `select ${scope.selectList(columns, scope.references(columns, 't'))} from ${scope.table(entity)} t ` +
        `where ${narrowed(isNamed, 't', entity, check.where, parameters, scope)} order by ${scope.references(key, 't').join(', ')}${ending}`
      )
    })
  const keysWhere = (test: (values: KeyValues | null | undefined) => boolean): KeyValues[] =>
    check.rows.flatMap((row) => (test(row.values) ? [row.key] : []))
  const placed = check.rows.flatMap((row) => (row.values ? [[...row.key, ...row.values]] : []))
  const [unplaced, unchecked] = [
    keysWhere((values) => values === null),
    keysWhere((values) => values === undefined),
  ]
  const hasSpellings = columns.some((column) => column.hasSpellings)
  const decode = scope.rowDecoder(columns)

  /** The rows that are where they were seen, by the database's own equality. */
  const confirmed = async (run: Run): Promise<KeyValues[]> => {
    const found = async (keys: readonly KeyValues[], by?: readonly Column[]): Promise<KeyValues[]> => {
      const rows: KeyValues[] = []
      for (const part of partsOf(keys, scope)) rows.push(...(await run(select(part, by))).rows.map(decode))
      return rows
    }
    return [
      ...(await found(placed, columns)),
      ...(await found(unplaced)).filter((row) => row.includes(null)),
      ...(await found(unchecked)),
    ].map((row) => row.slice(0, key.length))
  }

  return {
    statements: partsOf(
      keysWhere(() => true),
      scope,
    ).map((keys) => select(keys)),
    isComplete: !hasSpellings,
    async finish(results, run) {
      const [inPlace, inNone, anywhere] = [
        new KeySet(columns, placed),
        new KeySet(key, unplaced),
        new KeySet(key, unchecked),
      ]
      let moved = results
        .flatMap(({ rows }) => rows.map(decode))
        .filter((row) => !(row.includes(null) ? inNone.has(row.slice(0, key.length)) : inPlace.has(row)))
        .map((row) => row.slice(0, key.length))
        .filter((each) => !anywhere.has(each))
      if (moved.length > 0 && hasSpellings) {
        const respelt = new KeySet(key, await confirmed(run))
        moved = moved.filter((each) => !respelt.has(each))
      }
      if (moved.length > 0) throw movedRow(entity, moved[0]!, check)
      return []
    },
  }
}

function movedRow({ name: entity }: Entity, key: KeyValues, { reason, attributes }: MoveCheck): VarveError {
  const message = `${describeKey(entity, key)} was moved since it was read, and ${reason}. Roll back, read it again and repeat the edit.`
  return new VarveError('stale-data', message, { entity, key, attribute: attributes.at(-1)! })
}
