// The reads by which a flush proves that it stays within its scope.
import { type Plan, VarveError } from 'varve'
import { type Column, describeKey, type Entity, KeySet, type KeyValues, type RowSet } from '#core'
import type { Job, Statement } from './dialect.js'
import { isSpeltOneWay } from './matching.js'
import { unmovedJob } from './move-checks.js'
import { conditionsOn, narrowed, type Where } from './row-filter.js'
import { chunks, type Parameters, type Scope, tuple } from './scope.js'
import { holdsKeyOf, isIn, type LockClause, refersTo, rootKeysOf, withRootKeys } from './sets.js'

export type Check = NonNullable<Plan['checks']>[number]
type Presence = Extract<Check, { kind: 'present' }>
type Referrers = Extract<Check, { kind: 'unreferenced' }>

/**
 * A locking read of PostgreSQL takes the right to update, which a foreign key's own lock does not. One of MySQL bars
 * updates, so two flushes that go on to update the row would deadlock. So there a row is looked at again once the
 * foreign key's lock is held, which {@link recheckJob} does.
 */
export function checksAgain(check: Check, { dialect }: Scope): check is Presence {
  return check.kind === 'present' && dialect.name !== 'sqlite'
}

/** Whether a check wants to lock rows of its entity, if the database lets it. */
export function wantsLock(check: Check, scope: Scope): boolean {
  if (check.kind === 'unmoved') return true
  if (check.kind === 'unreferenced') return check.shared === true
  return check.deferred === true || !checksAgain(check, scope)
}

function lockClause(mode: 'update' | 'share', { dialect }: Scope): string {
  // This is the lock that a foreign key takes.
  if (mode === 'share' && dialect.name === 'postgres') return ' for key share'
  return ` ${dialect.lock({ mode, onLocked: 'wait' })}`.trimEnd()
}

function partsOf(keys: readonly KeyValues[], { dialect }: Scope): (readonly KeyValues[])[] {
  // Each tree in a set names its keys twice.
  return chunks(keys, Math.floor(dialect.mostKeyValues / (8 * keys[0]!.length)))
}

function split(set: RowSet, scope: Scope): RowSet[] {
  return partsOf(rootKeysOf(set).keys, scope).map((keys) => withRootKeys(set, keys))
}

/** The row `t` does not meet the condition, which a NULL does not either. */
function isOutside(entity: Entity, where: Where, parameters: Parameters, scope: Scope): string {
  return `case when ${conditionsOn('t', entity, where, parameters, scope).join(' and ')} then 0 else 1 end = 1`
}

/** The columns whose values a check has. */
function keyOf({ entity, by }: Presence, scope: Scope): readonly Column[] {
  return by === undefined ? scope.entity(entity).key : scope.columns(scope.entity(entity), by)
}

/** Selects the keys of those rows that are within the scope, or of those outside it. */
function selectKeys(
  check: Presence,
  keys: readonly KeyValues[],
  which: 'within' | 'outside',
  ending: string,
  scope: Scope,
): Statement {
  const entity = scope.entity(check.entity)
  const key = keyOf(check, scope)
  const references = scope.references(key, 't')
  return scope.statement((parameters) => {
    const isNamed = scope.dialect.matchKeys(references, key, keys, parameters, scope)
    const condition =
      which === 'within'
        ? narrowed(isNamed, 't', entity, check.where, parameters, scope)
        : `(${isNamed}) and ${isOutside(entity, check.where, parameters, scope)}`
    return `select ${scope.selectList(key, references)} from ${scope.table(entity)} t where ${condition}${ending}`
  })
}

/** The same for a row of another scope as for one that does not exist, so that it tells nothing of the former. */
function missing({ entity, reason }: Presence, key: KeyValues): VarveError {
  const message = `There is no ${describeKey(entity, key)} in the scope of this session, and it is ${reason}. Refer only to rows that the session can read.`
  return new VarveError('foreign-key-violation', message, { entity, key })
}

/** MySQL reads from its snapshot, unless the read locks. */
function latestRows(scope: Scope): string {
  return scope.dialect.name === 'mysql' ? lockClause('share', scope) : ''
}

export function presenceJob(check: Presence, locks: boolean, scope: Scope): Job {
  const columns = keyOf(check, scope)
  const ending = locks ? lockClause('share', scope) : ''
  const select = (keys: readonly KeyValues[], lock = ending): Statement =>
    selectKeys(check, keys, 'within', lock, scope)
  const retryLock = ending || latestRows(scope)
  const isExact = columns.every((column) => isSpeltOneWay(column) || column.type.kind === 'uuid')
  const isFinal = isExact && retryLock === ending
  return {
    statements: partsOf(check.keys, scope).map((keys) => select(keys)),
    isComplete: isFinal,
    async finish(results, run) {
      const rows = results.flatMap(({ rows }) => rows.map(scope.rowDecoder(columns)))
      const found = new KeySet(columns, rows)
      for (const key of check.keys) {
        if (found.has(key)) continue
        // Its row may spell it in another way, or be newer than the snapshot.
        if (isFinal || (await run(select([key], retryLock))).rows.length === 0) throw missing(check, key)
      }
      return []
    },
  }
}

/** After the writes: none of the keys has gone to a row of another scope in the meantime. */
export function recheckJob(check: Presence, scope: Scope): Job {
  return {
    statements: partsOf(check.keys, scope).map((keys) =>
      selectKeys(check, keys, 'outside', ` limit 1${latestRows(scope)}`, scope),
    ),
    isComplete: true,
    finish(results) {
      const [row] = results.flatMap(({ rows }) => rows)
      if (row !== undefined) throw missing(check, scope.rowDecoder(keyOf(check, scope))(row))
      return []
    },
  }
}

/** MySQL reads a subquery from its snapshot unless that locks too. */
function innerLock(check: Referrers, scope: Scope): LockClause {
  return () => (check.shared && scope.dialect.name === 'mysql' ? lockClause('update', scope) : '')
}

/** Locks the rows of a check, so that nothing can come to refer to them. */
export function lockJob(check: Referrers, scope: Scope): Job {
  const entity = scope.entity(check.entity)
  const key = scope.references(entity.key, 't')
  const statements = split(check.rows, scope).map((rows) =>
    scope.statement((parameters) => {
      const condition =
        'keys' in rows
          ? refersTo(key, rows, parameters, scope)
          : isIn('t', rows, parameters, scope, innerLock(check, scope))
      return `select 1 as c0 from ${scope.table(entity)} t where ${condition} order by ${key.join(', ')}${lockClause('update', scope)}`
    }),
  )
  return { statements, isComplete: true, finish: () => [] }
}

export function referrersJob(check: Referrers, scope: Scope): Job {
  const { member, foreignKey, end } = scope.entity(check.entity).sideNamed(check.side)
  const lock = innerLock(check, scope)
  const ending = lock(member, 't')
  const refers = (rows: RowSet, parameters: Parameters): string => {
    if (end === undefined)
      return holdsKeyOf(
        scope.references(foreignKey!.columns, 't'),
        foreignKey!.references,
        rows,
        parameters,
        scope,
        lock,
      )
    const [own, far] = [end.position, 1 - end.position].map((at) =>
      end.join.ends[at]!.columns.map((name) => `j.${scope.dialect.quote(name)}`),
    )
    const linked = `select ${far!.join(', ')} from ${scope.table(end.join)} j where ${refersTo(own!, rows, parameters, scope, lock)}${ending}`
    return `${tuple(scope.references(member.key, 't'))} in (${linked})`
  }
  return {
    statements: split(check.rows, scope).map((rows) =>
      scope.statement(
        (parameters) =>
          `select 1 as c0 from ${scope.table(member)} t where (${refers(rows, parameters)}) ` +
          `and ${isOutside(member, check.where, parameters, scope)} limit 1${ending}`,
      ),
    ),
    isComplete: true,
    finish(results) {
      if (results.every(({ rows }) => rows.length === 0)) return []
      const message = `A ${member.name} outside the scope of this session refers to ${check.reason}. Leave that row as it is, or use a session with { scope: 'all' }.`
      throw new VarveError('out-of-scope', message, { entity: check.entity })
    },
  }
}

/** The jobs of a check where one database has all tables. */
export function jobsOf(check: Check, locks: boolean, scope: Scope): Job[] {
  if (check.kind === 'unmoved') return [unmovedJob(check, locks, scope)]
  if (check.kind === 'present') return [presenceJob(check, locks, scope)]
  return [...(locks ? [lockJob(check, scope)] : []), referrersJob(check, scope)]
}
