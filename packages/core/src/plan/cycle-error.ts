// The error for writes that no order can satisfy.
import { VarveError } from '../errors.js'
import { type Column, namesOf } from '../schema/model.js'
import { identityIn } from '../state/identity.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { type Edge, entityOf, LinkWrite, RowWrite, SetWrite, verbOf, type Write } from './graph.js'
import { onDeleteOf } from './referential-actions.js'

const MOST_ROWS_SHOWN = 8

export function describeCause(edge: Edge): string {
  if (edge.kind === 'unique' || edge.kind === 'similar') return `unique constraint ${edge.cause.name}`
  if (edge.kind !== 'reference' && edge.kind !== 'referrer') return 'the order of writes'
  return `${edge.cause.child.name}.${namesOf(edge.cause.columns).join('+')}`
}

function describeWrite(write: Write): string {
  if (write instanceof RowWrite)
    return `${write.isWritten ? 'the cascade to' : verbOf(write)} ${describeObject(write.object)}`
  if (write instanceof LinkWrite) return `a row of ${write.pair.join.table}`
  return write instanceof SetWrite ? write.reason : 'other writes'
}

/** What the schema lacks, and would get around the edge. */
function remediesFor(edge: Edge): string[] {
  if (!('subject' in edge)) return []
  const nullable = (entity: string, columns: readonly Column[]): string[] => {
    const free = columns.filter(({ isKey, isReferenced, readOnly }) => !isKey && !isReferenced && !readOnly)
    return free.length === 0 || columns.some(({ nullable }) => nullable)
      ? []
      : [`make ${entity}.${free.at(-1)!.name} nullable`]
  }
  if (edge.kind === 'unique' || edge.kind === 'similar') {
    const { columns, deferrable, isPlain, name } = edge.cause
    const { name: entity, key, referenced } = entityOf(edge.from)
    const mayDefer = isPlain && !deferrable && columns !== key && !referenced.includes(columns)
    return [...nullable(entity, columns), ...(mayDefer ? [`make ${name} deferrable`] : [])]
  }
  const cause = edge.cause as Extract<Edge, { kind: 'reference' | 'referrer' }>['cause']
  const isDelete = edge.kind === 'referrer' && verbOf(edge.to as RowWrite) === 'delete'
  const mayDefer =
    edge.kind === 'reference'
      ? edge.subject.goal !== undefined && identityIn(edge.subject.goal, cause.columns) !== undefined
      : isDelete
        ? onDeleteOf(cause.side) === 'refuse' && cause.onDelete !== 'restrict'
        : !cause.cascadesOnUpdate
  return [
    ...nullable(cause.child.name, cause.columns),
    ...(mayDefer && !cause.deferred ? [`make the foreign key ${describeCause(edge)} deferred`] : []),
  ]
}

/** Each write that `edges` lead from must have one that leads to it, or else they end in a row that stays. */
export function noOrder(edges: readonly Edge[]): VarveError {
  const into = new Map(edges.map((edge) => [edge.to, edge]))
  const path = new Map<Write, Edge>()
  let at = edges[0]!.to
  for (; into.has(at) && !path.has(at); at = into.get(at)!.from) path.set(at, into.get(at)!)
  const cycle = [...path.values()].slice(Math.max([...path.keys()].indexOf(at), 0))
  const lines = cycle
    .slice(0, MOST_ROWS_SHOWN)
    .map(
      (edge) => `  ${describeWrite(edge.to)} waits for ${describeWrite(edge.from)} (${describeCause(edge)})`,
    )
  if (cycle.length > MOST_ROWS_SHOWN) lines.push(`  … and ${cycle.length - MOST_ROWS_SHOWN} more`)
  const remedies = [...new Set(cycle.flatMap(remediesFor))].slice(0, MOST_ROWS_SHOWN)
  const advice = ['Flush in two steps with a temporary value', ...remedies].join(', or ')
  const row = cycle.map(({ to }) => to).find((write) => write instanceof RowWrite)
  const unique = cycle.find((edge) => edge.kind === 'unique')?.cause as { name: string } | undefined
  return new VarveError(
    'dependency-cycle',
    `No order can write these rows:\n${lines.join('\n')}\n${advice}.`,
    {
      ...(row && detailsOf(row.object)),
      constraint: unique?.name,
    },
  )
}
