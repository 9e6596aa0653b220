// The planner orders its writes by the constraints that the schema declares, and leaves some work to them.
import { type Column, type Entity, type Join, quoteName, type Side } from '#core'
import { type CatalogTable, sameNames } from './catalog.js'
import { compareIndexes } from './compare-indexes.js'
import type { Finding } from './difference.js'
import type { CatalogForeignKey } from './foreign-keys.js'

/** The table of each entity that has one. */
export type TablesByEntity = ReadonlyMap<Entity, CatalogTable>

const sqlNames = (columns: readonly Column[]): string[] => columns.map(({ sqlName }) => sqlName)

/** How a table's keys, unique constraints and foreign keys differ from those of its entity. */
export function* compareConstraints(
  entity: Entity,
  table: CatalogTable,
  tables: TablesByEntity,
): Generator<Finding> {
  const key = sqlNames(entity.key)
  const indexes = table.indexes.filter(({ oddity }) => oddity === null)
  if (!indexes.some(({ columns }) => columns.every((name) => key.includes(name)))) {
    const message = `no constraint makes (${key.join(', ')}) unique, so a write by key may hit several rows. Add a primary key, or mark the real one.`
    yield { code: 'key-mismatch', message }
  }
  for (const { name, columns, deferrable } of indexes) {
    const declared = entity.uniques.find(
      (unique) => unique.isPlain && sameNames(sqlNames(unique.columns), columns),
    )
    const isWritten = columns.every((each) =>
      entity.columns.some((own) => own.sqlName === each && !own.readOnly),
    )
    const subject = `the unique constraint ${quoteName(name)} over (${columns.join(', ')})`
    const problem =
      declared === undefined && isWritten && !key.every((each) => columns.includes(each))
        ? 'is not in the schema, so writes are not ordered around it. Declare it with unique.'
        : declared?.deferrable && !deferrable && 'is not deferrable. Take deferrable off it in the schema.'
    if (problem) yield { code: 'unique-mismatch', constraint: name, message: `${subject} ${problem}` }
  }
  yield* compareIndexes(entity, table)
  for (const { side, columns } of entity.foreignKeys)
    yield* compareLink(side, sqlNames(columns), table, tables)
  for (const actual of table.foreignKeys) yield* findUndeclared(entity, actual, tables)
}

/** How a join table's foreign keys differ from what its relations rely on. */
export function* compareJoin(join: Join, table: CatalogTable, tables: TablesByEntity): Generator<Finding> {
  for (const { side, columns } of join.ends) yield* compareLink(side, columns, table, tables)
}

function refersTo(
  actual: CatalogForeignKey,
  parent: Entity,
  key: readonly Column[],
  tables: TablesByEntity,
): boolean {
  const table = tables.get(parent)
  return (
    actual.isPlain &&
    actual.parentTable === table?.name &&
    actual.parentSchema === table.schema &&
    sameNames(actual.parentColumns, sqlNames(key))
  )
}

function* compareLink(
  side: Side,
  columns: readonly string[],
  table: CatalogTable,
  tables: TablesByEntity,
): Generator<Finding> {
  const { owner, relation, foreignKey, references } = side
  if (!tables.has(owner)) return
  const actual = table.foreignKeys.find(
    (each) => refersTo(each, owner, references, tables) && sameNames(each.columns, columns),
  )
  const subject = `the foreign key (${columns.join(', ')}) to ${quoteName(owner.table)}`
  const finding = (problem: string): Finding => ({
    code: 'foreign-key-mismatch',
    message: `${subject} ${problem}`,
    ...(actual && { constraint: actual.name }),
  })
  if (relation?.passiveDeletes) {
    const needed = foreignKey === undefined || relation.cascade.delete ? 'cascade' : 'set null'
    if (actual === undefined || (relation.passiveDeletes !== 'all' && actual.onDelete !== needed)) {
      const found = actual === undefined ? 'does not exist' : `has ON DELETE ${actual.onDelete.toUpperCase()}`
      yield finding(
        `${found}, but ${owner.name}.${relation.name} leaves deletes to it. Change it, or drop passiveDeletes.`,
      )
    }
  }
  if (actual === undefined) return
  const key = sqlNames(references)
  if (actual.columns.some((name, at) => key[columns.indexOf(name)] !== actual.parentColumns[at]))
    yield finding(`pairs its columns otherwise. List them in the order of the key (${key.join(', ')}).`)
  if (foreignKey === undefined) return
  if (foreignKey.deferred && !actual.deferred)
    yield finding('is not INITIALLY DEFERRED. Take deferred off its relation.')
  // A key that the database gives is not expected to change.
  const onUpdate =
    foreignKey.onUpdate ?? (references.every((column) => column.databaseDefault) ? undefined : 'cascade')
  if (onUpdate === 'cascade' && actual.onUpdate !== 'cascade')
    yield finding(
      "has no ON UPDATE CASCADE, so a change of key fails. Give its relation onUpdate: 'no action'.",
    )
}

function mayBeReferenced({ type, definition, isHidden, readBack, onWrite }: Column): boolean {
  const isRewritten = readBack || (onWrite ?? definition.version ?? definition.computed) !== undefined
  return !isRewritten && !isHidden && type.kind !== 'json' && type.kind !== 'array'
}

/** Only a foreign key that a relation could map is reported. */
function* findUndeclared(
  entity: Entity,
  actual: CatalogForeignKey,
  tables: TablesByEntity,
): Generator<Finding> {
  const keysOf = ({ key, uniques }: Entity): (readonly Column[])[] => [
    key,
    ...uniques.flatMap(({ columns, isPlain, assumed }) =>
      isPlain && !assumed && columns.every(mayBeReferenced) ? [columns] : [],
    ),
  ]
  const keyOf = (each: Entity): readonly Column[] | undefined =>
    keysOf(each).find((key) => refersTo(actual, each, key, tables))
  const parent = [...tables.keys()].find(keyOf)
  if (parent === undefined || (parent === entity && sameNames(actual.columns, actual.parentColumns))) return
  const isMappable = actual.columns.every((name, at) => {
    const own = entity.columns.find(({ sqlName }) => sqlName === name)
    const referenced = parent.columns.find(({ sqlName }) => sqlName === actual.parentColumns[at])!
    return own?.type.kind === referenced.type.kind && !own.readOnly && actual.columns.indexOf(name) === at
  })
  // One that only adds columns to another, such as a tenant, asks for the same order.
  const isDeclared = entity.foreignKeys.some(
    (each) => each.parent === parent && sqlNames(each.columns).every((name) => actual.columns.includes(name)),
  )
  if (!isMappable || isDeclared) return
  const remedy = `Add belongsTo('${parent.name}')${keyOf(parent) === parent.key ? '' : ' with references'}.`
  const message = `no relation maps the foreign key ${quoteName(actual.name)}, so writes are not ordered by it. ${remedy}`
  yield { code: 'foreign-key-mismatch', constraint: actual.name, message }
}
