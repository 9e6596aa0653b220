import { type ErrorCode, VarveError } from '../errors.js'
import type { Entity } from '../schema/model.js'
import type { KeyValues } from '../values/stored.js'
import type { Graph } from './action.js'

const MOST_SEGMENTS = 16

/** Where a draft of a graph stands in the data that it was made from. */
function pathOf({ objects, roots }: Graph, index: number, attribute?: string): string {
  const owners = new Map<number, [number, string]>()
  objects.forEach(({ links }, owner) => {
    for (const [relation, targets] of Object.entries(links ?? {})) {
      if (typeof targets === 'number') owners.set(targets, [owner, `.${relation}`])
      if (!Array.isArray(targets)) continue
      targets.forEach(
        (target, at) => typeof target === 'number' && owners.set(target, [owner, `.${relation}[${at}]`]),
      )
    }
  })
  const segments = attribute === undefined ? [] : [`.${attribute}`]
  let at = index
  for (
    let step = owners.get(at);
    step !== undefined && segments.length <= MOST_SEGMENTS;
    step = owners.get(at)
  ) {
    segments.push(step[1])
    at = step[0]
  }
  if (owners.has(at)) segments.push('…')
  else if (roots !== undefined) segments.push(`[${roots.indexOf(at)}]`)
  return segments.reverse().join('').replace(/^\./, '')
}

export interface Fault {
  readonly code: ErrorCode
  readonly entity: Entity
  readonly attribute?: string | undefined
  readonly key?: KeyValues
  readonly problem: string
  readonly cause?: unknown
  /** The place inside the attribute's value. */
  readonly inside?: string | undefined
}

/** An error about one place in the data of an action. */
export function faultAt(
  graph: Graph,
  index: number,
  { code, entity, attribute, key, problem, cause, inside = '' }: Fault,
): VarveError {
  const path = pathOf(graph, index, attribute) + inside
  const subject = attribute === undefined ? entity.name : `${entity.name}.${attribute}`
  const place = path === '' || path === attribute ? subject : `${subject} at ${path}`
  return new VarveError(code, `${place}: ${problem}`, {
    entity: entity.name,
    attribute,
    key,
    path,
    cause,
  })
}
