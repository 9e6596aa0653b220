import { suggest } from '../errors.js'
import { checkNotHidden } from './compile-hidden.js'
import { foreignKeyFor, joinEndFor } from './compile-links.js'
import { compilePosition } from './compile-position.js'
import { amongLiveRows } from './compile-soft-delete.js'
import { compileSubtypeLinks, isNarrowed, subtypesWith } from './compile-subtypes.js'
import { checkViewRelation, isViewSide } from './compile-views.js'
import type { Cascade, RelationDefinition, RelationKind, SchemaDefinition } from './definition.js'
import {
  type Entity,
  inverseOf,
  type Join,
  namesOf,
  plainUnique,
  type Relation,
  type Side,
  type Subtype,
} from './model.js'
import { refuseSchema } from './refuse.js'

const COMMON = ['kind', 'target', 'inverse', 'cascade', 'cascadeBackrefs', 'onDelete']
const OVER_FOREIGN_KEY = [...COMMON, 'foreignKey', 'references', 'onUpdate', 'deferred']
const OPTIONS: Record<RelationKind, readonly string[]> = {
  belongsTo: [...OVER_FOREIGN_KEY, 'singleParent', 'touch'],
  hasOne: [...OVER_FOREIGN_KEY, 'passiveDeletes'],
  hasMany: [...OVER_FOREIGN_KEY, 'passiveDeletes', 'orderBy', 'position'],
  manyToMany: [
    ...COMMON,
    'through',
    'schema',
    'ownKey',
    'targetKey',
    'passiveDeletes',
    'orderBy',
    'singleParent',
  ],
}
const CHOICES = {
  onDelete: ['cascade', 'set null', 'restrict', 'no action'],
  onUpdate: ['cascade', 'no action'],
  passiveDeletes: [true, false, 'all'],
  singleParent: [true, false],
  cascadeBackrefs: [true, false],
  deferred: [true, false],
  touch: [true, false],
}
const INVERSE_KINDS: Record<RelationKind, readonly RelationKind[]> = {
  belongsTo: ['hasMany', 'hasOne'],
  hasOne: ['belongsTo'],
  hasMany: ['belongsTo'],
  manyToMany: ['manyToMany'],
}
const CASCADES: readonly Cascade[] = [
  'save-update',
  'merge',
  'refresh-expire',
  'expunge',
  'delete',
  'delete-orphan',
  'all',
]

interface Declared {
  readonly place: string
  readonly name: string
  readonly entity: Entity
  readonly subtypes: readonly Subtype[] | undefined
  readonly target: Entity
  readonly targetSubtype: Subtype | undefined
  readonly definition: RelationDefinition
}

/** Gives the entities their relations, foreign keys and sides, and returns the join tables. */
export function compileRelations(
  schema: SchemaDefinition,
  entities: ReadonlyMap<string, Entity>,
  subtypes: ReadonlyMap<string, Subtype>,
): Join[] {
  const declared = [...entities.values()].flatMap((entity) =>
    Object.entries(schema[entity.name]!.relations).map(([name, definition]) => ({
      ...declare(entities, subtypes, entity, name, definition),
      subtypes: subtypesWith(entity, schema[entity.name]!, name),
    })),
  )
  const byPlace = new Map(declared.map((relation) => [relation.place, relation]))
  const joins: Join[] = []
  for (const relation of declared) {
    const side = sideOf(relation, declaredInverse(relation, byPlace), joins)
    register(relation.place, compileRelation(relation, side))
  }
  for (const { place, entity, name, target, definition } of declared) {
    const relation = entity.fields.get(name) as Relation
    compilePosition(place, relation, definition)
    const inverses = [inverseOf(relation), ...(relation.kind === 'belongsTo' ? relation.side.narrowed : [])]
    if (definition.inverse !== undefined && !inverses.some((each) => each?.name === definition.inverse)) {
      refuseSchema(
        place,
        `its inverse ${target.name}.${definition.inverse} is over other columns. Both sides must describe the same link.`,
      )
    }
  }
  if (subtypes.size > 0) compileSubtypeLinks([...entities.values()].flatMap(({ relations }) => relations))
  for (const entity of entities.values()) finishForeignKeys(entity)
  return joins
}

function declare(
  entities: ReadonlyMap<string, Entity>,
  subtypes: ReadonlyMap<string, Subtype>,
  entity: Entity,
  name: string,
  definition: RelationDefinition,
): Omit<Declared, 'subtypes'> {
  const place = `${entity.name}.${name}`
  const known = OPTIONS[definition.kind]
  for (const [option, value] of Object.entries(definition)) {
    if (!known.includes(option))
      refuseSchema(
        place,
        `${definition.kind}() has no option '${option}'. ${suggest(option, known.slice(2))}`,
      )
    const choices: readonly unknown[] | undefined = CHOICES[option as keyof typeof CHOICES]
    if (value !== undefined && choices?.includes(value) === false)
      refuseSchema(place, `${option} must be one of: ${choices.join(', ')}.`)
  }
  const targetSubtype = subtypes.get(definition.target)
  const target =
    entities.get(definition.target) ??
    targetSubtype?.entity ??
    refuseSchema(
      place,
      `there is no entity '${definition.target}'. ${suggest(String(definition.target), [...entities.keys(), ...subtypes.keys()])}`,
    )
  checkViewRelation(place, [entity, target], definition)
  return { place, name, entity, target, targetSubtype, definition }
}

function declaredInverse(
  relation: Declared,
  byPlace: ReadonlyMap<string, Declared>,
): RelationDefinition | undefined {
  const { place, name, entity, target, definition } = relation
  const fitting = [...byPlace.values()].filter(
    (other) =>
      other !== relation &&
      other.entity === target &&
      other.target === entity &&
      INVERSE_KINDS[definition.kind].includes(other.definition.kind),
  )
  if (definition.inverse === undefined)
    return fitting.find((other) => other.definition.inverse === name)?.definition
  const inverse = fitting.find((other) => other.name === definition.inverse)
  if (inverse !== undefined) return inverse.definition
  const wanted = `${INVERSE_KINDS[definition.kind].join(' or ')}('${entity.name}')`
  const fix =
    fitting.length > 0
      ? suggest(definition.inverse, namesOf(fitting))
      : `Add one to ${target.name}, or leave inverse out for a one-way relation.`
  return refuseSchema(
    place,
    `its inverse must be a ${wanted} on ${target.name}, and '${definition.inverse}' is not. ${fix}`,
  )
}

function sideOf(
  { place, entity, target, definition }: Declared,
  inverse: RelationDefinition | undefined,
  joins: Join[],
): Side {
  if (definition.kind === 'manyToMany') {
    const mirrored = { ...inverse, ownKey: inverse?.targetKey, targetKey: inverse?.ownKey }
    const end = joinEndFor(
      place,
      entity,
      target,
      definition.through === undefined ? mirrored : definition,
      joins,
    )
    end.onDelete = definition.onDelete
    return end.side
  }
  const holdsKey = definition.kind === 'belongsTo'
  const [child, parent] = holdsKey ? [entity, target] : [target, entity]
  const attributes =
    definition.foreignKey ??
    inverse?.foreignKey ??
    refuseSchema(
      place,
      `give foreignKey, the attribute of ${child.name} that holds the key of ${parent.name}${holdsKey ? '' : ', or the inverse that does'}.`,
    )
  const foreignKey = foreignKeyFor(
    place,
    child,
    parent,
    attributes,
    definition.references ?? inverse?.references,
  )
  for (const option of ['onDelete', 'onUpdate'] as const) {
    const [given, known] = [definition[option], foreignKey[option]]
    if (given !== undefined && known !== undefined && given !== known)
      refuseSchema(place, `its ${option} is '${given}', but the other side says '${known}'. Give it once.`)
  }
  if (definition.onDelete === 'set null' && foreignKey.required)
    refuseSchema(place, "onDelete: 'set null' needs a nullable foreign key.")
  foreignKey.onDelete ??= definition.onDelete
  foreignKey.onUpdate ??= definition.onUpdate
  foreignKey.deferred ||= definition.deferred === true
  foreignKey.touches ||= definition.touch === true
  return foreignKey.side
}

function compileRelation(declared: Declared, side: Side): Relation {
  const { place, name, entity, target, definition } = declared
  const { kind, singleParent = false, passiveDeletes = false } = definition
  const cascade = compileCascade(
    place,
    definition.cascade ?? ['save-update', 'merge'],
    passiveDeletes === 'all' && kind !== 'manyToMany',
  )
  if (cascade.deleteOrphan && !singleParent && (kind === 'belongsTo' || kind === 'manyToMany')) {
    refuseSchema(
      place,
      `delete-orphan on a ${kind} needs singleParent: true, or else belongs on the other side of the relation.`,
    )
  }
  if (cascade.delete && passiveDeletes === 'all') {
    refuseSchema(
      place,
      "passiveDeletes: 'all' leaves every row to the database, so it cannot go with a delete cascade. Use passiveDeletes: true.",
    )
  }
  return {
    field: 'relation',
    name,
    kind,
    entity,
    subtypes: declared.subtypes,
    target,
    targetSubtype: declared.targetSubtype,
    toMany: kind === 'hasMany' || kind === 'manyToMany',
    side,
    cascade,
    cascadeBackrefs: definition.cascadeBackrefs === true,
    // A view follows its tables by itself.
    passiveDeletes: kind !== 'belongsTo' && isViewSide(side) ? 'all' : passiveDeletes,
    singleParent,
    orderBy: compileOrder(declared),
  }
}

function compileCascade(place: string, names: readonly Cascade[], leavesAll: boolean): Relation['cascade'] {
  if (!Array.isArray(names)) refuseSchema(place, "cascade must be a list, such as ['all', 'delete-orphan'].")
  for (const name of names) {
    if (!CASCADES.includes(name))
      refuseSchema(place, `there is no cascade '${name}'. ${suggest(String(name), CASCADES)}`)
  }
  const has = (name: Cascade): boolean => names.includes(name) || names.includes('all')
  const deleteOrphan = names.includes('delete-orphan')
  return {
    saveUpdate: has('save-update'),
    merge: has('merge'),
    refreshExpire: has('refresh-expire'),
    expunge: has('expunge'),
    // The children of a deleted owner are orphans, unless the database is to decide about them all.
    delete: has('delete') || (deleteOrphan && !leavesAll),
    deleteOrphan,
  }
}

function compileOrder({ place, target, definition }: Declared): Relation['orderBy'] {
  const { orderBy = [] } = definition
  if (
    typeof orderBy !== 'string' &&
    !(Array.isArray(orderBy) && orderBy.every((term) => typeof term === 'string' || Array.isArray(term)))
  ) {
    refuseSchema(place, "write orderBy as 'title', or as a list such as [['year', 'desc'], 'title'].")
  }
  return (typeof orderBy === 'string' ? [orderBy] : orderBy).map((term) => {
    const [name, direction] = typeof term === 'string' ? [term, 'asc'] : term
    const column = target.columns.find((candidate) => candidate.name === name)
    if (column === undefined) {
      const fix =
        name === 'asc' || name === 'desc'
          ? "Nest a direction: [['title', 'desc']]."
          : suggest(String(name), namesOf(target.columns))
      refuseSchema(place, `orderBy names '${name}', which is not a column of ${target.name}. ${fix}`)
    }
    checkNotHidden(place, column, 'the order of a collection')
    if (direction !== 'asc' && direction !== 'desc') refuseSchema(place, "a direction is 'asc' or 'desc'.")
    return { column, descending: direction === 'desc' }
  })
}

function register(place: string, relation: Relation): void {
  const { side, entity } = relation
  const other =
    relation.kind === 'belongsTo'
      ? side.foreignKey!.toParent
      : isNarrowed(relation)
        ? side.narrowed.find(({ targetSubtype }) => targetSubtype === relation.targetSubtype)
        : side.relation
  if (other !== undefined)
    refuseSchema(place, `${entity.name}.${other.name} already maps the same link. Keep one of them.`)
  if (relation.kind === 'belongsTo') side.foreignKey!.toParent = relation
  else if (isNarrowed(relation)) side.narrowed.push(relation)
  else side.relation = relation
  entity.relations.push(relation)
  entity.fields.set(relation.name, relation)
}

function finishForeignKeys(entity: Entity): void {
  for (const foreignKey of entity.foreignKeys) {
    const { columns } = foreignKey
    // A column that another link or the key also uses, such as a tenant, keeps its value where possible.
    const candidates = columns.filter(
      (column) => column.nullable || (foreignKey.required && !column.isKey && !column.isReferenced),
    )
    const own = candidates.filter((column) => column.foreignKeys.length === 1)
    foreignKey.cleared = own.length > 0 || foreignKey.required ? own : candidates
    // A soft-deleted child keeps its foreign key, and is not the one child.
    const total = entity.uniques.filter(({ where }) =>
      where.every(
        ({ column, values, negated }) => column === entity.softDelete && !negated && values.includes(null),
      ),
    )
    const alreadyUnique = [entity.key, ...total.map((unique) => unique.columns)].some((unique) =>
      unique.every((column) => columns.includes(column)),
    )
    if (foreignKey.side.relation?.kind === 'hasOne' && !alreadyUnique) {
      const name = [entity.table, ...columns.map((column) => column.sqlName), 'key'].join('_')
      entity.uniques.push(amongLiveRows(plainUnique(name, columns, true), entity))
    }
  }
}
