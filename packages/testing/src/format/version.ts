// A file has the lowest version whose readers know all that it says.
import type { Recording } from './steps.js'

export const NEWEST_VERSION = 2

/** All that a stored schema of version 1 can have. A reader of that version would pass over anything else. */
const FIRST = {
  entity: 'entity table schema primaryKey unique legacyIsOrphan columns relations',
  unique: 'columns name deferrable',
  column:
    'attribute type name sqlType nullable primaryKey unique generated readOnly computed defaultSql storedDefault ' +
    'version onWrite readBack',
  relation:
    'attribute kind target inverse cascade cascadeBackrefs onDelete onUpdate deferred foreignKey singleParent ' +
    'passiveDeletes orderBy through schema ownKey targetKey',
}

function isFirst(part: keyof typeof FIRST, given: object = {}): boolean {
  return Object.keys(given).every((option) => FIRST[part].split(' ').includes(option))
}

export function versionOf({ schema, steps }: Pick<Recording, 'schema' | 'steps'>): number {
  const isOld = schema.every(
    (entity) =>
      isFirst('entity', entity) &&
      (entity.unique ?? []).every((unique) => isFirst('unique', unique)) &&
      entity.columns.every((column) => isFirst('column', column) && isFirst('unique', column.unique)) &&
      entity.relations.every((relation) => isFirst('relation', relation)),
  )
  // An upsert needs no option of the schema.
  const hasUpsert = steps.some(
    ({ action, plan, unflushed }) =>
      [action, ...(action?.type === 'varve/batch' ? action.payload.actions : [])].some(
        (each) => each?.type === 'varve/upsert',
      ) || [plan, unflushed].some((each) => each?.steps.some(({ kind }) => kind === 'upsert')),
  )
  return isOld && !hasUpsert ? 1 : NEWEST_VERSION
}
