import { kindOf, VarveError } from '../errors.js'
import { type Entity, type Relation, relationNamed } from '../schema/model.js'
import type { State } from '../state/state.js'
import { isPlainObject } from '../values/stored.js'
import { blankReads } from './blank-reads.js'

/** An `include`, checked. */
export interface Shape {
  /** Equal for equal shapes. */
  readonly id: string
  readonly blank: () => Record<string, unknown>
  readonly branches: readonly { readonly relation: Relation; readonly shape: Shape }[]
  /** By slot, what was read in this shape from one state. */
  known: { readonly state: State; readonly reads: Map<number, object> } | undefined
}

const MOST_LEVELS = 200
/** An object that is used twice at each level names very many relations in few words. */
const MOST_RELATIONS = 20_000

export function shapeOf(entity: Entity, include: unknown): Shape {
  return shapeAt(entity, include, 0, { count: 0 })
}

function shapeAt(entity: Entity, include: unknown, depth: number, named: { count: number }): Shape {
  if (named.count++ > MOST_RELATIONS)
    throw new VarveError('limit-exceeded', `There are over ${MOST_RELATIONS} relations to include.`)
  if (include === undefined || include === true)
    return { id: '', blank: blankReads(entity, []), branches: [], known: undefined }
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
      : [{ relation, shape: shapeAt(relation.target, include[name], depth + 1, named) }]
  })
  return {
    id: branches.map(({ relation, shape }) => `${entity.relations.indexOf(relation)}(${shape.id})`).join(''),
    blank: blankReads(
      entity,
      branches.map(({ relation }) => relation.name),
    ),
    branches,
    known: undefined,
  }
}
