import type { EntityDefinition, RelationDefinition } from './definition.js'
import type { Entity, Side } from './model.js'
import { checkSqlName, refuseSchema } from './refuse.js'

/** What a relation can say where no write follows it and no constraint backs it. */
const READ_OPTIONS = ['kind', 'target', 'inverse', 'foreignKey', 'references', 'orderBy', 'cascade']
/** The join table is a real one. */
const JOIN_OPTIONS = ['through', 'schema', 'ownKey', 'targetKey', 'onDelete', 'passiveDeletes']
const DELETING = ['delete', 'delete-orphan', 'all']

export function checkView(name: string, { view, columns }: EntityDefinition): void {
  if (view === undefined) return
  if (view.sql !== undefined) checkSqlName(name, 'its sql', view.sql)
  if (typeof (view.materialized ?? false) !== 'boolean')
    refuseSchema(name, 'materialized must be true or false.')
  if (!Object.values(columns).some(({ primaryKey }) => primaryKey))
    refuseSchema(name, 'a view needs a key too. Mark the columns that tell its rows apart with primaryKey().')
}

export function checkViewRelation(
  place: string,
  ends: readonly Entity[],
  definition: RelationDefinition,
): void {
  const view = ends.find(({ isView }) => isView)
  if (view === undefined) return
  const known = definition.kind === 'manyToMany' ? [...READ_OPTIONS, ...JOIN_OPTIONS] : READ_OPTIONS
  const [option] =
    Object.entries(definition).find(([name, value]) => value !== undefined && !known.includes(name)) ?? []
  const cascade = [definition.cascade ?? []].flat().find((name) => DELETING.includes(name))
  if (option === undefined && cascade === undefined) return
  const what = option ?? `the cascade '${cascade}'`
  refuseSchema(
    place,
    `${view.name} is a view, which is never written and has no constraints. Leave out ${what}.`,
  )
}

/** Whether its members are rows of a view that hold the link themselves, so that no flush can change it. */
export function isViewSide({ member, foreignKey }: Side): boolean {
  return member.isView && foreignKey !== undefined
}

export function compileViewSides(entity: Entity): void {
  const { sides } = entity
  const ofViews = sides.filter(isViewSide)
  sides.splice(0, sides.length, ...sides.filter((side) => !isViewSide(side)))
  entity.allSides = ofViews.length === 0 ? sides : [...sides, ...ofViews]
  entity.allSides.forEach((side, index) => (side.index = index))
}
