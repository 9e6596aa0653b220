// Ways around an edge, for rows that wait for each other or that would take a statement each.
import { components } from '../collections/components.js'
import { VarveError } from '../errors.js'
import { type Column, namesOf } from '../schema/model.js'
import { describeObject, detailsOf, refOf } from '../state/refs.js'
import type { State } from '../state/state.js'
import { connect } from './edges.js'
import { type Edge, finalKey, finalValue, matching, Operation } from './operations.js'
import { isGenerated } from './plan.js'

/** From the best to the worst. */
const WAYS = ['deferred', 'null', 'chance', 'none'] as const
type Way = (typeof WAYS)[number]

function nullableColumns(edge: Edge): readonly Column[] {
  if (edge.kind === 'sequence') return []
  if (edge.kind !== 'unique') return edge.cause.required ? [] : edge.cause.cleared
  return edge.cause.columns.filter((column) => column.nullable && !column.readOnly).slice(-1)
}

function wayAround(edge: Edge): Way {
  if (edge.kind === 'sequence') return 'none'
  const waitsForKey =
    edge.kind === 'reference' && edge.cause.columns.some(({ name }) => isGenerated(edge.to.values[name]))
  if (edge.kind === 'unique' ? edge.cause.deferrable : edge.cause.deferred && !waitsForKey) return 'deferred'
  const columns = nullableColumns(edge)
  const lacksKey =
    edge.kind === 'reference' &&
    edge.cause.columns.some((column) => !columns.includes(column) && isGeneratedBy(edge, column))
  if (columns.length > 0 && !lacksKey) return 'null'
  // The constraint may not exist, or be checked only at the end of the statement. If not, the database says so.
  return edge.isWeak || (edge.kind === 'unique' && edge.cause.assumed) ? 'chance' : 'none'
}

function isGeneratedBy({ from, to }: Edge, column: Column): boolean {
  const value = to.values[column.name]
  return isGenerated(value) && value.ref === refOf(from.object)
}

export class Detours {
  readonly #before = new Map<Operation, Operation>()
  readonly #after = new Map<Operation, Operation>()

  constructor(
    private readonly state: State,
    /** Told of each operation that is new, or that waits no longer. */
    private readonly schedule: { add(operation: Operation): void; cut(edge: Edge): void },
  ) {}

  /** Cuts the edges of one constraint in each cycle. Returns false if there is no cycle. */
  breakCycles(open: readonly Operation[]): boolean {
    const liveEdges = (operation: Operation): Edge[] => operation.edges?.filter((edge) => !edge.isCut) ?? []
    let found = false
    for (const component of components(open, (operation) => liveEdges(operation).map((edge) => edge.to))) {
      const inside = new Set(component)
      const edges = component.flatMap((operation) =>
        liveEdges(operation).filter((edge) => inside.has(edge.to)),
      )
      if (edges.length === 0) continue
      found = true
      const rank = (edge: Edge): string =>
        `${WAYS.indexOf(wayAround(edge))} ${edge.kind} ${describeCause(edge)}`
      const best = edges.map(rank).reduce((least, each) => (each < least ? each : least))
      const chosen = edges.filter((edge) => rank(edge) === best)
      if (wayAround(chosen[0]!) === 'none') throw unwritable(edges)
      for (const edge of chosen) this.#bypass(edge)
    }
    return found
  }

  /** Takes a long chain of rows that wait for each other in two statements instead of one for each link. */
  shorten(open: readonly Operation[], isInChain: (operation: Operation) => boolean): void {
    for (const edge of open.flatMap((operation) => operation.edges ?? [])) {
      if (!edge.isCut && !edge.isWeak && isInChain(edge.to) && wayAround(edge) === 'null') this.#bypass(edge)
    }
  }

  #bypass(edge: Edge): void {
    if (wayAround(edge) === 'null') {
      if (edge.kind === 'reference') this.#completeLater(edge)
      else this.#clearFirst(edge)
    }
    this.schedule.cut(edge)
  }

  /** The child is written without its link, and gets it once the parent is there. */
  #completeLater(edge: Edge): void {
    const { from, to } = edge
    const { object } = to
    let completion = this.#after.get(to)
    const isNew = completion === undefined
    if (completion === undefined) {
      this.#after.set(
        to,
        (completion = new Operation(
          'update',
          object,
          `completes its link to ${describeObject(from.object)}`,
          {},
        )),
      )
      completion.key = finalKey(this.state, object)
      connect(to, completion, 'sequence', undefined)
    }
    for (const column of nullableColumns(edge)) {
      completion.values[column.name] = finalValue(this.state, object, column)!
      to.values[column.name] = null
    }
    if (from !== to) connect(from, completion, 'sequence', undefined)
    if (isNew) this.schedule.add(completion)
  }

  /** The row gives up its link or its unique value early, by a NULL. */
  #clearFirst(edge: Edge): void {
    const { from, to } = edge
    const { object } = from
    let prelude = this.#before.get(from)
    if (prelude === undefined || prelude.isDone) {
      this.#before.set(
        from,
        (prelude = matching(
          new Operation('update', object, `makes way for ${describeObject(to.object)}`, {}),
        )),
      )
      prelude.version = from.version
      // The database changes such a version with the first write, which has checked it.
      if (object.entity.version?.readOnly) from.version = undefined
      this.schedule.add(prelude)
      connect(prelude, from, 'sequence', undefined)
    }
    for (const column of nullableColumns(edge)) {
      prelude.values[column.name] = null
      if (from.verb === 'update' && !Object.hasOwn(from.values, column.name))
        from.values[column.name] = finalValue(this.state, object, column)!
    }
    if (from !== to) connect(prelude, to, 'sequence', undefined)
  }
}

function describeCause(edge: Edge): string {
  if (edge.kind === 'sequence') return 'the order of writes'
  return edge.kind === 'unique'
    ? `unique constraint ${edge.cause.name}`
    : `${edge.cause.child.name}.${namesOf(edge.cause.columns).join('+')}`
}

const MOST_ROWS_SHOWN = 8

function unwritable(edges: readonly Edge[]): VarveError {
  const next = new Map(edges.map((edge) => [edge.from, edge]))
  const seen = new Map<Operation, Edge>()
  let at = edges[0]!.from
  for (; !seen.has(at); at = next.get(at)!.to) seen.set(at, next.get(at)!)
  const cycle = [...seen.values()].slice([...seen.keys()].indexOf(at))
  const name = ({ verb, object }: Operation): string => `${verb} ${describeObject(object)}`
  const lines = cycle
    .slice(0, MOST_ROWS_SHOWN)
    .map((edge) => `  ${name(edge.to)} waits for ${name(edge.from)} (${describeCause(edge)})`)
  if (cycle.length > MOST_ROWS_SHOWN) lines.push(`  … and ${cycle.length - MOST_ROWS_SHOWN} more`)
  const unique = cycle.find((edge) => edge.kind === 'unique')?.cause as { name: string } | undefined
  const message = `No order can write these rows:\n${lines.join('\n')}\nMake one of these columns nullable or its constraint deferrable, or flush in two steps with a temporary value.`
  return new VarveError('dependency-cycle', message, { ...detailsOf(at.object), constraint: unique?.name })
}
