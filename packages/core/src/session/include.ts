import { kindOf, VarveError } from '../errors.js'
import { type Column, type Entity, namesOf, type Relation, type Subtype } from '../schema/model.js'
import type { State } from '../state/state.js'
import { isPlainObject } from '../values/stored.js'
import { blankReads } from './blank-reads.js'

/** An `include`, checked. */
export interface Shape {
  /** Equal for equal shapes. */
  readonly id: string
  readonly blank: () => Record<string, unknown>
  readonly branches: readonly { readonly relation: Relation; readonly shape: Shape }[]
  /** The hidden columns that it names. */
  readonly hidden: readonly Column[]
  /** It or a shape below it has `$values`, which only an effect layer can read. */
  readonly hasValues: boolean
  /** It or a shape below it reads a view, which shows no unflushed edit. */
  readonly hasViews: boolean
  /** Its relations show soft-deleted objects too. */
  readonly withDeleted: boolean
  /** By slot, what was read in this shape from one state. */
  known: { readonly state: State; readonly reads: Map<number, object> } | undefined
}

const MOST_LEVELS = 200
/** An object that is used twice at each level names very many relations in few words. */
const MOST_RELATIONS = 20_000

/** For a read from the session alone. */
export function shapeOf(entity: Entity, include: unknown, subtype?: Subtype): Shape {
  const shape = shapeWithValues(entity, include, subtype)
  if (!shape.hasValues) return shape
  const message = 'Only the database can give $values. Pass this include to load, get or find of a store.'
  throw new VarveError('invalid-option', message, { entity: entity.name })
}

export function shapeWithValues(
  entity: Entity,
  include: unknown,
  subtype?: Subtype,
  withDeleted = false,
): Shape {
  return shapeAt(entity, subtype, include, 0, { count: 0, withDeleted })
}

function isNamed(entity: Entity, attribute: string, include: Readonly<Record<string, unknown>>): boolean {
  const given = Object.hasOwn(include, attribute) ? include[attribute] : undefined
  if (given === undefined || typeof given === 'boolean') return given === true
  const message = `${entity.name}.${attribute} is a hidden column, so an include takes true for it, not ${kindOf(given)}.`
  throw new VarveError('invalid-option', message, { entity: entity.name, attribute })
}

function shapeAt(
  entity: Entity,
  subtype: Subtype | undefined,
  include: unknown,
  depth: number,
  named: { count: number; readonly withDeleted: boolean },
): Shape {
  const { withDeleted } = named
  if (named.count++ > MOST_RELATIONS)
    throw new VarveError('limit-exceeded', `There are over ${MOST_RELATIONS} relations to include.`)
  if (include === undefined || include === true)
    return {
      id: '',
      blank: blankReads(entity, []),
      branches: [],
      hidden: [],
      hasValues: false,
      hasViews: entity.isView,
      withDeleted,
      known: undefined,
    }
  if (!isPlainObject(include)) {
    const message = `Name the relations of ${entity.name} as an object such as { ${entity.relations[0]?.name ?? 'books'}: true }, not as ${kindOf(include)}.`
    throw new VarveError('invalid-option', message, { entity: entity.name })
  }
  if (depth > MOST_LEVELS)
    throw new VarveError(
      'limit-exceeded',
      `The relations to include contain themselves, or are over ${MOST_LEVELS} levels deep.`,
    )
  const branches = Object.keys(include).flatMap((name) => {
    if (name === '$values' || entity.hidden.some((column) => column.name === name)) return []
    const relation = entity.relationNamed(name)
    return include[name] === undefined || include[name] === false
      ? []
      : [
          {
            relation,
            shape: shapeAt(relation.target, relation.targetSubtype, include[name], depth + 1, named),
          },
        ]
  })
  const hidden = entity.hidden.filter(({ name }) => isNamed(entity, name, include))
  for (const field of [...hidden, ...branches.map(({ relation }) => relation)]) subtype?.own(field)
  return {
    id:
      hidden.map(({ index }) => `${index},`).join('') +
      branches
        .map(
          ({ relation, shape }) =>
            `${entity.relations.indexOf(relation)}(${shape.id})${withDeleted ? '+' : ''}`,
        )
        .join(''),
    blank: blankReads(entity, namesOf([...hidden, ...branches.map(({ relation }) => relation)])),
    branches,
    hidden,
    hasValues: include['$values'] !== undefined || branches.some(({ shape }) => shape.hasValues),
    hasViews: entity.isView || branches.some(({ shape }) => shape.hasViews),
    withDeleted,
    known: undefined,
  }
}
