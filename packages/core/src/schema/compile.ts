import { components } from '../collections/components.js'
import { checkOptions, suggest, VarveError } from '../errors.js'
import { codecFor } from '../values/codecs.js'
import type { ColumnDefinition, ColumnType } from '../values/column-definition.js'
import { type Codec, Mismatch, type Stored } from '../values/stored.js'
import { parseValid } from '../values/validation.js'
import { hiddenLast, splitColumns } from './compile-hidden.js'
import { compileOnWrite } from './compile-on-write.js'
import { compileRelations } from './compile-relations.js'
import { compileScope, compileScopes } from './compile-scope.js'
import { compileSoftDelete, findSoftCascades } from './compile-soft-delete.js'
import { compileSubtypes } from './compile-subtypes.js'
import { checkTouches } from './compile-touch.js'
import { compileUniques } from './compile-uniques.js'
import { checkView, compileViewSides } from './compile-views.js'
import type { EntityDefinition, Limits, SchemaDefinition } from './definition.js'
import { COLUMN_METHODS, ENTITY_METHODS, MODEL_METHODS } from './methods.js'
import { type Column, type ColumnTest, type Entity, type Model, namesOf } from './model.js'
import { snakeCase } from './naming.js'
import { checkFlag, checkSqlName, pickColumns, refuseSchema } from './refuse.js'

const DEFAULT_LIMITS = { objects: 1_000_000, depth: 100_000 }
// A ref starts with its entity's name, and these characters end it.
const ENTITY_NAME = /^[^:#~/@]+$/

export function compileSchema(definition: SchemaDefinition, limits?: Limits): Model {
  const declared = Object.entries(definition).map(([name, entity]) => compileEntity(name, entity))
  const entityByName = new Map(declared.map((entity) => [entity.name, entity]))
  const tables = new Map<string, string>()
  for (const { name, schema, table } of declared) {
    const other = tables.get(JSON.stringify([schema, table]))
    if (other !== undefined)
      refuseSchema(
        name,
        `${other} already maps the table '${table}'. A table has one entity, which may have subtypes.`,
      )
    tables.set(JSON.stringify([schema, table]), name)
  }
  const subtypes = declared.flatMap((entity) => compileSubtypes(entity, definition[entity.name]!))
  const subtypeByName = new Map(subtypes.map((subtype) => [subtype.name, subtype]))
  const joins = compileRelations(definition, entityByName, subtypeByName)
  for (const entity of declared) compileViewSides(entity)
  for (const { schema, table, ends } of joins) {
    const other = tables.get(JSON.stringify([schema, table]))
    const { entity, name } = ends[0]!.side.relation ?? ends[1]!.side.relation!
    if (other !== undefined)
      refuseSchema(
        `${entity.name}.${name}`,
        `${other} already maps the table '${table}'. Reach it by a hasMany('${other}') instead.`,
      )
  }
  compileScopes(declared)
  return {
    ...MODEL_METHODS,
    definition,
    limits: limitsOver(DEFAULT_LIMITS, limits),
    entities: parentsFirst(declared),
    entityByName,
    subtypeByName,
    joins,
    hasViews: declared.some(({ isView }) => isView),
    hasOrderedLists: declared.some(({ columns }) => columns.some(({ orders }) => orders !== undefined)),
    isScoped: declared.some(({ scope }) => scope.length > 0),
    hasTouches: checkTouches(declared),
    hasSoftDelete: findSoftCascades(declared),
  }
}

export function limitsOver(base: Required<Limits>, given: Limits | undefined): Required<Limits> {
  if (given === undefined) return base
  checkOptions('limits', given, ['objects', 'depth'])
  const limits = { objects: given.objects ?? base.objects, depth: given.depth ?? base.depth }
  if (Object.values(limits).every((limit) => typeof limit === 'number' && limit >= 1)) return limits
  throw new VarveError('invalid-option', 'A limit must be a number of at least 1.')
}

function noteRecursion(entity: Entity, inCycle: boolean): void {
  entity.inCycle = inCycle
  entity.selfLinks = entity.foreignKeys.filter(({ parent }) => parent === entity)
  entity.chainLinks = entity.selfLinks.filter(
    ({ toParent, references }) => toParent?.cascade.delete && references === entity.key,
  )
  entity.isRecursive = inCycle || entity.selfLinks.length > 0
  for (const foreignKey of entity.foreignKeys) {
    const { onUpdate, parent, required } = foreignKey
    const takesNull = ({ column, values, negated }: ColumnTest): boolean =>
      foreignKey.columns.includes(column) && !negated && values.includes(null)
    // MySQL cannot cascade an update within one table, so there a link that can be NULL is not left to the database.
    // That needs a NULL on the way, which must not take the row into a partial index.
    const mayPassNull = !required && !entity.uniques.some(({ where }) => where.some(takesNull))
    foreignKey.cascadesOnUpdate =
      onUpdate === undefined ? parent !== entity || !mayPassNull : onUpdate === 'cascade'
  }
}

function parentsFirst(declared: readonly Entity[]): Entity[] {
  const groups = components(declared, (entity) =>
    entity.isView ? [] : entity.foreignKeys.map(({ parent }) => parent),
  )
  for (const group of groups) for (const entity of group) noteRecursion(entity, group.length > 1)
  const ordered = groups.flat()
  ordered.forEach((entity, index) => (entity.index = index))
  return ordered
}

function compileEntity(name: string, definition: EntityDefinition): Entity {
  for (const each of [name, ...namesOf(definition.subtypes ?? [])])
    if (!ENTITY_NAME.test(each) || each === '__proto__')
      refuseSchema(each, 'an entity name cannot hold any of : # ~ / @.')
  checkSqlName(name, 'the table name', definition.table)
  checkView(name, definition)
  if (definition.schema !== undefined) checkSqlName(name, 'the schema name', definition.schema)
  for (const attribute of [...Object.keys(definition.columns), ...Object.keys(definition.relations)]) {
    if (attribute === '__proto__' || attribute === '' || attribute.startsWith('$')) {
      refuseSchema(
        `${name}.${attribute}`,
        "this name is reserved. Choose another, and map it with column('…').",
      )
    }
  }
  const columns = hiddenLast(definition).map(([attribute, column], index) =>
    compileColumn(name, attribute, column, index),
  )
  const sqlNames = new Map<string, string>()
  for (const column of columns) {
    const other = sqlNames.get(column.sqlName)
    if (other !== undefined)
      refuseSchema(`${name}.${column.name}`, `${other} already maps the column '${column.sqlName}'.`)
    sqlNames.set(column.sqlName, column.name)
  }
  const versions = columns.filter((column) => column.definition.version !== undefined)
  if (versions.length > 1)
    refuseSchema(name, `only one column can be the version, not ${namesOf(versions).join(' and ')}.`)
  return {
    ...ENTITY_METHODS,
    name,
    index: 0,
    isView: definition.view !== undefined,
    table: definition.table,
    schema: definition.schema,
    columns,
    ...splitColumns(name, columns, definition),
    key: compileKey(name, columns, definition),
    version: versions[0],
    discriminator: undefined,
    subtypes: new Map(),
    scope: compileScope(name, columns, definition),
    onWrite: columns.filter(({ onWrite }) => onWrite !== undefined),
    readBack: columns.filter(({ readBack }) => readBack),
    softDelete: compileSoftDelete(name, columns, definition),
    softCascades: [],
    uniques: compileUniques(name, columns, definition),
    fields: new Map(columns.map((column) => [column.name, column])),
    referenced: [],
    relations: [],
    foreignKeys: [],
    sides: [],
    allSides: [],
    blank: columns.map(() => undefined),
    legacyIsOrphan: checkFlag(name, 'legacyIsOrphan', definition.legacyIsOrphan),
    inCycle: false,
    isRecursive: false,
    selfLinks: [],
    chainLinks: [],
  }
}

function compileKey(name: string, columns: readonly Column[], { primaryKey }: EntityDefinition): Column[] {
  const marked = columns.filter((column) => column.isKey)
  if (marked.length === 0)
    refuseSchema(name, 'it has no primary key. Mark one or more columns with primaryKey().')
  const key = primaryKey === undefined ? marked : pickColumns(name, 'primaryKey', columns, primaryKey)
  if (key.length !== marked.length || key.some((column) => !column.isKey)) {
    refuseSchema(
      name,
      'the primaryKey option must list exactly the columns that are marked with primaryKey().',
    )
  }
  return key
}

function compileColumn(entity: string, name: string, definition: ColumnDefinition, index: number): Column {
  const place = `${entity}.${name}`
  const { type, version, nullable = false, primaryKey = false } = definition
  checkType(place, type)
  for (const modifier of ['defaultSql', 'computed', 'sqlType'] as const) {
    if (modifier in definition) checkSqlName(place, `the SQL of ${modifier}()`, definition[modifier])
  }
  if (definition.name !== undefined) checkSqlName(place, 'the column name', definition.name)
  if (primaryKey && nullable)
    refuseSchema(
      place,
      'a primary key cannot be nullable(). For a key that the database gives, use generated().',
    )
  if (primaryKey && (type.kind === 'json' || type.kind === 'array'))
    refuseSchema(place, `a ${type.kind} column cannot be a primary key.`)
  if (version !== undefined) {
    if (version !== 'counter' && version !== 'database')
      refuseSchema(place, "version() takes 'counter' or 'database'.")
    if (primaryKey || nullable) refuseSchema(place, 'a version column cannot be a key or nullable().')
    if (version === 'counter' && definition.readBack)
      refuseSchema(place, "a version that a trigger writes is version('database').")
    if (version === 'counter' && (!['integer', 'bigint'].includes(type.kind) || definition.readOnly)) {
      refuseSchema(
        place,
        "a counter must be a writable integer or bigint. If the database maintains it, use version('database').",
      )
    }
  }
  const readOnly = definition.readOnly === true || version === 'database'
  const codec = codecFor(definition)
  const { onWrite, makeOnWrite } = compileOnWrite(entity, name, definition, codec)
  const databaseDefault =
    readOnly || onWrite !== undefined || definition.generated === true || definition.defaultSql !== undefined
  if (readOnly && definition.default !== undefined)
    refuseSchema(place, 'a read-only column cannot have a default(). Use defaultSql().')
  const makeDefault =
    typeof definition.default === 'function' ? (definition.default as () => unknown) : undefined
  return {
    ...COLUMN_METHODS,
    field: 'column',
    name,
    sqlName: definition.name ?? snakeCase(name),
    index,
    definition,
    type,
    codec,
    hasSpellings: type.kind === 'text' || type.kind === 'enum',
    nullable,
    subtypes: undefined,
    isKey: primaryKey,
    readOnly,
    isHidden: definition.hidden === true,
    readBack: definition.readBack === true && !readOnly,
    onWrite,
    makeOnWrite,
    databaseDefault,
    constantDefault: makeDefault ? undefined : constantDefault(place, definition, codec),
    makeDefault,
    foreignKeys: [],
  }
}

function constantDefault(place: string, definition: ColumnDefinition, codec: Codec): Stored | undefined {
  const given = definition.storedDefault !== undefined ? definition.storedDefault : definition.default
  try {
    if (given === undefined) return definition.version === 'counter' ? codec.revive(1) : undefined
    if (given === null && definition.nullable) return null
    return definition.storedDefault === undefined
      ? parseValid(definition.validators ?? [], codec, given)
      : codec.revive(given)
  } catch (error) {
    if (error instanceof Mismatch) refuseSchema(place, `its default does not fit: ${error.reason}.`)
    throw error
  }
}

const KINDS =
  'integer bigint numeric float boolean text uuid date timestamp timestamptz json bytes enum array'.split(' ')

function checkType(place: string, type: ColumnType): void {
  const isSize = (size: number | undefined, least: number): boolean =>
    size === undefined || (Number.isInteger(size) && size >= least)
  if (!KINDS.includes(type.kind))
    refuseSchema(place, `unknown column type. ${suggest(String(type.kind), KINDS)}`)
  if (type.kind === 'array') checkType(place, type.element.type)
  if (type.kind === 'text' && !isSize(type.length, 1))
    refuseSchema(place, 'length must be a positive integer.')
  if (type.kind === 'numeric') {
    if (
      !isSize(type.scale, 0) ||
      !isSize(type.precision, type.scale || 1) ||
      (type.scale !== undefined && !type.precision)
    ) {
      refuseSchema(place, 'numeric() takes a precision of at least 1 and a scale from 0 to that precision.')
    }
  }
  if (type.kind === 'enum') {
    const { values } = type
    if (!Array.isArray(values) || values.length === 0 || values.some((value) => typeof value !== 'string')) {
      refuseSchema(place, "enumeration() takes a list of strings, such as ['draft', 'paid'].")
    }
  }
}
