// Sets of rows in SQL.
import type { PlanStep } from 'varve'
import {
  type ChildSet,
  type Column,
  type Entity,
  type KeyValues,
  namesOf,
  type RowSet,
  type StepOf,
} from '#core'
import { narrowed, type Where } from './row-filter.js'
import { allEqual, Parameters, type Scope, tuple } from './scope.js'
import { collated } from './spellings.js'

/** How each recursive query starts. */
export const TREE_START = 'with recursive varve_tree'

/**
 * The end of a subquery that locks the rows of an entity under an alias, or nothing. A locked row is checked as it is
 * now, and cannot move to another parent before its children are gone.
 */
export type LockClause = (entity: Entity, alias: string) => string

const NO_LOCK: LockClause = () => ''

/** The references hold the key of a row in the set. */
export function refersTo(
  references: readonly string[],
  set: RowSet,
  parameters: Parameters,
  scope: Scope,
  lock = NO_LOCK,
  depth = 0,
): string {
  const entity = scope.entity(set.entity)
  if ('keys' in set) return scope.dialect.matchKeys(references, entity.key, set.keys, parameters, scope)
  return `${tuple(collated(references, entity.key))} in (${selectKeys(set, parameters, scope, lock, depth + 1)})`
}

/** The references hold these columns of a row in the set: its key, or a unique one. */
export function holdsKeyOf(
  references: readonly string[],
  columns: readonly Column[],
  set: RowSet,
  parameters: Parameters,
  scope: Scope,
  lock = NO_LOCK,
  depth = 0,
): string {
  const entity = scope.entity(set.entity)
  if (columns === entity.key) return refersTo(references, set, parameters, scope, lock, depth)
  const alias = `u${depth}`
  const isInSet = refersTo(scope.references(entity.key, alias), set, parameters, scope, lock, depth + 1)
  const values = scope.references(columns, alias).join(', ')
  return `${tuple(collated(references, columns))} in (select ${values} from ${scope.table(entity)} ${alias} where ${isInSet}${lock(entity, alias)})`
}

/** The row under `alias` is in the set. */
export function isIn(
  alias: string,
  set: ChildSet,
  parameters: Parameters,
  scope: Scope,
  lock = NO_LOCK,
  depth = 0,
): string {
  const entity = scope.entity(set.entity)
  const [columns, rows] =
    set.tree === undefined ? [scope.columns(entity, set.via), set.of] : [entity.key, set]
  const parent = scope.entity(rows.entity)
  const link = entity.foreignKeys.find(
    (each) => each.parent === parent && namesOf(each.columns).join() === set.via.join(),
  )
  const held = set.tree === undefined ? link!.references : parent.key
  const isReached = holdsKeyOf(scope.references(columns, alias), held, rows, parameters, scope, lock, depth)
  return narrowed(isReached, alias, entity, set.where, parameters, scope)
}

/** Selects the key of each row under `alias`, as the columns k0, k1 and so on. */
function selectKey(entity: Entity, alias: string, scope: Scope): string {
  const columns = scope.references(entity.key, alias).map((reference, at) => `${reference} as k${at}`)
  return `select ${columns.join(', ')} from ${scope.table(entity)} ${alias}`
}

/** The columns of {@link selectKey}, from the result named `found`. */
function selectedKey(entity: Entity, found: string): string[] {
  return entity.key.map((_, at) => `${found}.k${at}`)
}

/** A query for the keys of a set. */
function selectKeys(
  set: ChildSet,
  parameters: Parameters,
  scope: Scope,
  lock: LockClause,
  depth: number,
): string {
  const entity = scope.entity(set.entity)
  const alias = `s${depth}`
  const select = selectKey(entity, alias, scope)
  const { tree, ...children } = set
  const locking = lock(entity, alias)
  const direct = `${select} where ${isIn(alias, children, parameters, scope, lock, depth)}${locking}`
  if (tree === undefined) return direct
  const start = locking === '' ? direct : `select * from (${direct}) d${depth}`
  const name = `varve_tree${depth}`
  const found = selectedKey(entity, name)
  const isChildOf = (parent: string): string =>
    narrowed(
      allEqual(
        selectedKey(entity, parent),
        collated(scope.references(scope.columns(entity, tree), alias), entity.key),
      ),
      alias,
      entity,
      set.where,
      parameters,
      scope,
    )
  const lower = nextLevel(select, isChildOf, name, locking, scope)
  // A root may be its own parent. It is not its own descendant.
  const except =
    set.of.entity === set.entity
      ? ` where not (${refersTo(found, set.of, parameters, scope, lock, depth)})`
      : ''
  return `${TREE_START}${depth} as (${start} union ${lower}) select ${found.join(', ')} from ${name}${except}`
}

/** The row under `alias` has one of the keys, or is above such a row in a chain of rows that meet `where`. */
export function isAtOrAbove(
  alias: string,
  entity: Entity,
  keys: readonly KeyValues[],
  where: Where | undefined,
  parameters: Parameters,
  scope: Scope,
): string {
  const [table, name] = [scope.table(entity), 'varve_tree0']
  const key = scope.references(entity.key, 'p')
  const select = selectKey(entity, 'p', scope)
  const start = `${select} where ${scope.dialect.matchKeys(key, entity.key, keys, parameters, scope)}`
  const links = entity.chainLinks.map(({ columns }) => allEqual(key, scope.references(columns, 's')))
  const higher = nextLevel(
    `${select} join ${table} s on ${links.join(' or ')}`,
    (found) =>
      narrowed(
        allEqual(scope.references(entity.key, 's'), selectedKey(entity, found)),
        's',
        entity,
        where,
        parameters,
        scope,
      ),
    name,
    '',
    scope,
  )
  const chain = `${TREE_START}0 as (${start} union ${higher}) select ${selectedKey(entity, name).join(', ')} from ${name}`
  return `${tuple(scope.references(entity.key, alias))} in (${chain})`
}

function nextLevel(
  select: string,
  follows: (found: string) => string,
  name: string,
  lock: string,
  scope: Scope,
): string {
  if (scope.dialect.nextLevel !== undefined) return scope.dialect.nextLevel(select, follows, name, lock)
  const joined = `${select} join ${name} on ${follows(name)}`
  return lock === '' ? joined : `(${joined}${lock})`
}

/** The keys at the root of a set. */
export function rootKeysOf(set: RowSet): Extract<RowSet, { keys: unknown }> {
  return 'keys' in set ? set : rootKeysOf(set.of)
}

export type SetStep = Exclude<PlanStep, { rows: unknown }>

export function isUpdate(step: SetStep): step is StepOf<'clearSet' | 'updateSet'> {
  return step.kind === 'clearSet' || step.kind === 'updateSet'
}

/** The set whose children or join rows a step writes. */
export function ownersOf(step: SetStep): RowSet {
  return step.kind === 'unlinkSet' ? step.owners : step.set.of
}

/** The step with another set in place of {@link ownersOf}. */
export function withOwners<S extends SetStep>(step: S, owners: RowSet): S {
  return step.kind === 'unlinkSet' ? { ...step, owners } : { ...step, set: { ...step.set, of: owners } }
}

/** The set from other keys at its root. */
export function withRootKeys<S extends RowSet>(set: S, keys: readonly KeyValues[]): S {
  return 'keys' in set ? { ...set, keys } : { ...set, of: withRootKeys(set.of, keys) }
}

/** Whether a step finds its rows through others, whose keys the plan does not hold. */
export function isNested(step: PlanStep): boolean {
  return !('rows' in step) && ('of' in ownersOf(step) || ('set' in step && step.set.tree !== undefined))
}

/** The entities of a set and of all sets above it. */
export function entitiesOf(set: RowSet): string[] {
  return 'keys' in set ? [set.entity] : [set.entity, ...entitiesOf(set.of)]
}

/** Puts each value in the text, since the statement may stand in a loop that takes no parameters. */
class Constants extends Parameters {
  constructor(private readonly scope: Scope) {
    super(scope.dialect)
  }

  override add(value: unknown): string {
    return this.scope.dialect.literal(String(value))
  }
}

/** The assignments of a step to the rows under `alias`, whose version they also count up. */
export function assignmentsOf(step: StepOf<'clearSet' | 'updateSet'>, alias: string, scope: Scope): string {
  const entity = scope.entity(step.entity)
  const { version } = entity
  const values =
    step.kind === 'updateSet'
      ? Object.entries(step.values)
      : step.attributes.map((name) => [name, null] as const)
  const assignments = values.map(([name, value]) => {
    const column = entity.columnNamed(name)
    if (typeof value === 'string')
      return `${scope.column(column)} = ${scope.dialect.value(column, value, new Constants(scope), scope)}`
    return `${scope.column(column)} = ${value === null ? 'null' : scope.dialect.now(column)}`
  })
  if (version?.readOnly === false)
    assignments.push(`${scope.column(version)} = ${scope.column(version, alias)} + 1`)
  return assignments.join(', ')
}
