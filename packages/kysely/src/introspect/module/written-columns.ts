// Who fills a column, where no constraint says: the application, going by its name, or a trigger, going by its source.
import type { CatalogTrigger } from '../catalog.js'
import type { MappedColumn, MappedEntity } from './mapping.js'
import { camelCase } from './names.js'

/** The modifier by which the application fills a timestamp. */
export interface Stamp {
  readonly modifier: 'default' | 'onWrite'
  /** `utc` is for a column without a time zone, in which such applications keep UTC. */
  readonly clock: 'database' | 'date' | 'utc'
  /** The column refuses milliseconds. */
  readonly inSeconds: boolean
}

const nameOf = (words: string): RegExp =>
  new RegExp(`^(?:(?:${words})(?:at|on|date|time|utc)|(?:date|time)(?:${words}))$`)
const CREATED = nameOf('created?|creation|inserted')
const UPDATED = nameOf('(?:last)?(?:updated?|modified)')
const BARE = { created: /^(?:created|inserted)$/, updated: /^(?:last)?(?:updated|modified)$|^lastupdate$/ }

/** Functions of PostgreSQL and its extensions that are written in C, and set the column of their first argument. */
const SETS_FIRST_ARGUMENT = /^(?:moddatetime|insert_username|autoinc|tsvector_update_trigger(?:_column)?)$/
const NEW_COLUMN = String.raw`new\s*\.\s*("(?:[^"]|"")+"|[\p{L}\p{N}_$]+)`
const ASSIGNMENT = new RegExp(
  String.raw`(?:;|\b(?:begin|then|else|loop))\s*${NEW_COLUMN}\s*:?=|\binto\s+(?:strict\s+)?${NEW_COLUMN}`,
  'giu',
)

function columnsSetBy({ routine, source, firstArgument }: CatalogTrigger): string[] {
  if (SETS_FIRST_ARGUMENT.test(routine)) return [firstArgument]
  const code = source.replace(/'[^']*'|--[^\n]*|\/\*.*?\*\//gs, ' ')
  return [...code.matchAll(ASSIGNMENT)].map(([, assigned, selected]) => {
    const name = (assigned ?? selected)!
    return name.startsWith('"') ? name.slice(1, -1).replaceAll('""', '"') : name.toLowerCase()
  })
}

/** The triggers that may set a column of the row that is written. */
export function triggersOf({ source }: MappedEntity, column: MappedColumn): CatalogTrigger[] {
  return source.triggers.filter((trigger) => columnsSetBy(trigger).includes(column.source.name))
}

/** Undefined for a column that is no such timestamp, or that the database keeps up by itself. */
export function stampOf(entity: MappedEntity, column: MappedColumn): Stamp | undefined {
  const { source, definition } = column
  const { type, primaryKey, readOnly, defaultSql } = definition
  if ((type.kind !== 'timestamp' && type.kind !== 'timestamptz') || entity.source.kind !== 'table')
    return undefined
  const isLinking = (names: readonly string[]): boolean => names.includes(source.name)
  if (primaryKey || readOnly || entity.source.foreignKeys.some(({ columns }) => isLinking(columns)))
    return undefined
  const name = camelCase(source.name).toLowerCase()
  const isUpdated = UPDATED.test(name) || BARE.updated.test(name)
  if (!isUpdated && !CREATED.test(name) && !BARE.created.test(name)) return undefined
  const triggers = triggersOf(entity, column)
  const inSeconds = /^timestamp\([0-2]\)/.test(source.sql)
  const clock = type.kind === 'timestamp' ? 'utc' : 'date'
  // A unique key may be one that others refer to, which no write may change unseen.
  if (isUpdated && triggers.length === 0 && !entity.uniques.some(({ columns }) => isLinking(columns))) {
    // Beside a default of the database's, the same clock must be used.
    const hasOwnClock = entity.columns.some(
      (each) => each.definition.type.kind === 'timestamp' && each.definition.defaultSql !== undefined,
    )
    return { modifier: 'onWrite', clock: clock === 'date' || hasOwnClock ? 'database' : clock, inSeconds }
  }
  const isFilled = defaultSql !== undefined || (definition.nullable && triggers.length > 0)
  return isFilled ? undefined : { modifier: 'default', clock, inSeconds }
}
