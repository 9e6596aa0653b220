import { kindOf, VarveError } from '../errors.js'
import { type Entity, type Relation, relationNamed } from '../schema/model.js'
import { isPlainObject } from '../values/stored.js'
import { type Mould, mouldFor } from './mould.js'

/** An `include`, checked. */
export interface Shape {
  /** Equal for equal shapes. */
  readonly id: string
  readonly mould: Mould
  readonly branches: readonly { readonly relation: Relation; readonly shape: Shape }[]
}

const MOST_LEVELS = 200

export function shapeOf(entity: Entity, include: unknown, depth = 0): Shape {
  if (include === undefined || include === true) return { id: '', mould: mouldFor(entity, []), branches: [] }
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
    const relation = relationNamed(entity, name)
    return include[name] === undefined || include[name] === false
      ? []
      : [{ relation, shape: shapeOf(relation.target, include[name], depth + 1) }]
  })
  return {
    id: branches.map(({ relation, shape }) => `${entity.relations.indexOf(relation)}(${shape.id})`).join(''),
    mould: mouldFor(
      entity,
      branches.map(({ relation }) => relation.name),
    ),
    branches,
  }
}
