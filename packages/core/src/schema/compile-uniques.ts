import { checkOptions } from '../errors.js'
import { builtInCodec } from '../values/codecs.js'
import { isParsedText } from '../values/likeness.js'
import { isPlainObject, Mismatch, type Stored } from '../values/stored.js'
import type { EntityDefinition, UniqueDefinition } from './definition.js'
import { type Column, type ColumnTest, namesOf, type Unique } from './model.js'
import { checkFlag, pickColumns, refuseSchema } from './refuse.js'

/** Every database spells a constant of these types alike in an index. */
const COMPARABLE = ['boolean', 'integer', 'bigint', 'text', 'enum']

export function compileUniques(
  entity: string,
  columns: readonly Column[],
  { table, unique: declared = [] }: EntityDefinition,
): Unique[] {
  const compile = (over: readonly Column[], options: Omit<UniqueDefinition, 'columns'>): Unique => {
    const where = compileWhere(entity, columns, options.where)
    const lowered = compileLowered(entity, over, options.ignoreCase)
    const isPlain = where.length + lowered.length === 0
    const deferrable = checkFlag(entity, 'deferrable', options.deferrable)
    if (deferrable && !isPlain)
      refuseSchema(entity, 'where and ignoreCase make a unique index, and no index is deferrable.')
    return {
      name: options.name ?? [table, ...over.map(({ sqlName }) => sqlName), isPlain ? 'key' : 'idx'].join('_'),
      columns: over,
      deferrable,
      assumed: false,
      where,
      lowered,
      dependsOn: [...new Set([...over, ...where.map(({ column }) => column)])],
      isPlain,
    }
  }
  if (!Array.isArray(declared)) refuseSchema(entity, "write unique as [{ columns: ['a', 'b'] }].")
  const uniques = [
    ...columns.flatMap((column) =>
      column.definition.unique ? [compile([column], column.definition.unique)] : [],
    ),
    ...declared.map((options: UniqueDefinition) => {
      const over = pickColumns(entity, 'the columns of a unique constraint', columns, options?.columns)
      const known = ['columns', 'name', 'deferrable', 'where', 'ignoreCase']
      checkOptions(`a unique constraint of ${entity}`, options, known)
      return compile(over, options)
    }),
  ]
  const repeated = namesOf(uniques).find((each, at, names) => names.indexOf(each) < at)
  if (repeated !== undefined)
    refuseSchema(entity, `two unique constraints have the name '${repeated}'. Drop one, or name them apart.`)
  return uniques
}

function compileLowered(entity: string, over: readonly Column[], ignoreCase: unknown = false): Column[] {
  if (ignoreCase === false) return []
  const texts = over.filter(({ type, definition }) => type.kind === 'text' && !isParsedText(definition))
  const named = ignoreCase === true ? texts : pickColumns(entity, 'ignoreCase', over, ignoreCase)
  if (named.length === 0 || named.some((column) => !texts.includes(column)))
    refuseSchema(entity, 'ignoreCase is for the text columns of a unique constraint.')
  return over.filter((column) => named.includes(column))
}

function compileWhere(entity: string, columns: readonly Column[], where: unknown = {}): ColumnTest[] {
  if (!isPlainObject(where))
    refuseSchema(entity, 'write the where of a unique constraint as an object, such as { deletedAt: null }.')
  return Object.entries(where).map(([name, test]) => {
    const column = pickColumns(entity, 'the where of a unique constraint', columns, [name])[0]!
    const negated = isPlainObject(test) && Object.keys(test).join() === 'not'
    const values = [negated ? test.not : test].flat().map((value) => constantFor(entity, column, value))
    if (values.length === 0) refuseSchema(`${entity}.${name}`, 'a where cannot list no values.')
    return { column, values: [...new Set(values)], negated }
  })
}

function constantFor(entity: string, { name, type, nullable, definition }: Column, value: unknown): Stored {
  const place = `${entity}.${name}`
  if (value === null)
    return nullable ? null : refuseSchema(place, 'a where tests it for null, but it is not nullable().')
  if (!COMPARABLE.includes(type.kind))
    refuseSchema(place, `a where can test a ${type.kind} column only by null or { not: null }.`)
  // A stored schema keeps its options as JSON.
  if (!['string', 'number', 'boolean'].includes(typeof value))
    refuseSchema(place, 'a where takes a string, a number, a boolean, null, a list of them, or { not: … }.')
  try {
    return builtInCodec(definition).parse(value)
  } catch (error) {
    if (error instanceof Mismatch) refuseSchema(place, `its value in a where does not fit: ${error.reason}.`)
    throw error
  }
}
