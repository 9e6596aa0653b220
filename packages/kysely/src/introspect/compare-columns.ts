import { type Column, type ColumnType, quoteName } from '#core'
import { possibleTypes } from '../dialects/postgres/types.js'
import type { Scope } from '../sql/scope.js'
import type { Catalog, CatalogColumn, CatalogTable } from './catalog.js'
import type { Finding } from './difference.js'
import { resolveColumn, type ResolvedType, resolveType } from './resolve-type.js'

/** A column that a flush writes or reads. In a join table, `column` is the key that it holds. */
export interface Expected {
  readonly name: string
  readonly column: Column
  readonly isOwn: boolean
}

/** Every table has these, and `xmin` can serve as a version. */
const SYSTEM_COLUMNS = ['xmin', 'xmax', 'cmin', 'cmax', 'ctid', 'tableoid']

/** Types between which PostgreSQL assigns, and whose values Varve reads alike. */
const FAMILIES: Record<string, string> = {
  int2: 'int',
  int4: 'int',
  int8: 'int',
  float4: 'float8',
  json: 'jsonb',
  bit: 'varbit',
}

/** How the columns of a table differ from those that the schema expects. */
export function* compareColumns(
  expected: readonly Expected[],
  table: CatalogTable,
  catalog: Catalog,
  scope: Scope,
): Generator<Finding> {
  for (const each of expected) {
    const { name } = each
    const actual = table.columns.find((column) => column.name === name)
    const problems: Iterable<Problem> =
      actual !== undefined
        ? compareColumn(each, actual, table, catalog, scope)
        : SYSTEM_COLUMNS.includes(name)
          ? []
          : [['missing-column', "does not exist. Add it, or give its real name with column('…')."]]
    for (const [code, problem] of problems)
      yield { code, column: name, message: `the column ${quoteName(name)} ${problem}` }
  }
  for (const actual of table.columns) {
    const { name } = actual
    const type = resolveColumn(catalog, actual)
    if (!type.notNull || isFilled(actual, type) || expected.some((each) => each.name === name)) continue
    const message = `the column ${quoteName(name)} is NOT NULL and has no default, but the schema lacks it. Map it, with generated() if a trigger fills it.`
    yield { code: 'unmapped-column', column: name, message }
  }
}

type Problem = readonly [Finding['code'], string]

function* compareColumn(
  { column, isOwn }: Expected,
  actual: CatalogColumn,
  table: CatalogTable,
  catalog: Catalog,
  scope: Scope,
): Generator<Problem> {
  const type = resolveColumn(catalog, actual)
  const possible = possibleTypes(column, scope)
  const cast = possible.find((name) => catalog.typeOids.get(name)) ?? possible[0]!
  const castOid = catalog.typeOids.get(cast)
  if (!castOid) {
    yield [
      'type-mismatch',
      `is ${actual.sql}, and the schema's type ${cast} does not exist. Correct its sqlType.`,
    ]
  } else if (familyOf(resolveType(catalog, castOid)) !== familyOf(type)) {
    yield ['type-mismatch', `is ${actual.sql}, but the schema writes ${cast}. Change its builder or sqlType.`]
  } else if (isOwn) {
    const limit = narrowerLimit(column.type, type)
    if (limit !== undefined) yield ['narrower-type', `${limit}, and the schema allows more. Make them agree.`]
  }
  if (!isOwn) return
  if (column.nullable && type.notNull && !column.readOnly)
    yield ['not-nullable', 'is NOT NULL. Take nullable() off it.']
  else if (column.subtypes && type.notNull && !column.databaseDefault)
    yield [
      'not-nullable',
      'is NOT NULL, but only some subtypes have it. Let it be NULL, or declare its defaultSql().',
    ]
  if (actual.isComputed && !column.readOnly)
    yield ['not-writable', 'is computed by the database. Mark it readOnly().']
  if (actual.identity === 'always' && !column.definition.generated && !column.readOnly)
    yield ['not-writable', 'is GENERATED ALWAYS. Mark it generated().']
  if (
    column.databaseDefault &&
    column.onWrite === undefined &&
    type.notNull &&
    !isFilled(actual, type) &&
    !table.hasInsertTrigger
  )
    yield ['missing-default', 'has no default, but the schema leaves its value to the database. Give it one.']
}

function isFilled(column: CatalogColumn, type: ResolvedType): boolean {
  return type.default !== null || column.identity !== null
}

function familyOf({ base, element }: ResolvedType): string {
  if (element !== undefined) return `${familyOf(element)}[]`
  return base.isString ? 'text' : (FAMILIES[base.builtIn ?? ''] ?? base.builtIn ?? base.oid)
}

/** Says what limits the column, if it refuses or rounds a value that the schema accepts. */
function narrowerLimit(declared: ColumnType, actual: ResolvedType): string | undefined {
  const { length, precision, scale = 0, element, base } = actual
  if (declared.kind === 'array') return narrowerLimit(declared.element.type, element ?? actual)
  if (declared.kind === 'text' && length !== undefined && (declared.length ?? Infinity) > length)
    return `holds ${length} characters`
  if (declared.kind === 'enum') {
    const lacking = declared.values.filter(
      (value) => base.labels?.includes(value) === false || [...value].length > (length ?? Infinity),
    )
    if (lacking.length > 0) return `cannot hold ${lacking.map(quoteName).join(', ')}`
  }
  // numeric() cannot say a scale that is negative or above the precision.
  if (declared.kind === 'numeric' && precision !== undefined && scale >= 0 && scale <= precision) {
    const declaredScale = declared.scale ?? 0
    if (declaredScale > scale || (declared.precision ?? Infinity) - declaredScale > precision - scale)
      return `holds ${precision} digits, ${scale} of them decimals`
  }
  return undefined
}
