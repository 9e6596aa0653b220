// Steps over rows that were never loaded. A row must not lose its children to one step and then escape the next by
// moving to another parent. So the rows between the root and the leaves are locked, and where that is not allowed
// they are noted first and looked for afterwards.
import { VarveError } from '../../../../core/src/errors.js'
import type {
  ChildSet,
  ClearSetStep,
  DeleteSetStep,
  PlanStep,
  RowSet,
} from '../../../../core/src/plan/plan.js'
import type { Column, Entity } from '../../../../core/src/schema/model.js'
import { describeKey } from '../../../../core/src/state/identity.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import type { Job, RawResult, Run, Statement } from '../../sql/dialect.js'
import { andThen, preceded } from '../../sql/jobs.js'
import { endOf, joinColumns, tableOf } from '../../sql/joins.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { clearing, isIn, isNested, type LockClause, refersTo, type SetStep } from '../../sql/sets.js'
import { leavesFirst, parentsQuery } from '../../sql/trees.js'
import type { Catalog } from './catalog.js'
import { lockRows, oneRow } from './change-text.js'
import { eachRow } from './loop.js'

/** Tells apart the sets of one plan. */
function pathOf(set: RowSet): string {
  return (
    JSON.stringify('keys' in set ? set.entity : [set.entity, set.via]) + ('of' in set ? pathOf(set.of) : '')
  )
}

/** The steps over sets of one flush. */
export class Sets {
  /** For each set that cannot be locked: its rows, as {@link #placeColumns}, before anything below them was written. */
  readonly #noted = new Map<string, Stored[][]>()
  #hasLocked = false

  constructor(
    /** The deletes and steps over sets from the first nested one on, without those that reach into another database. */
    private readonly remaining: readonly PlanStep[],
    private readonly catalog: Catalog,
    private readonly scope: Scope,
  ) {}

  readonly #lock: LockClause = (entity, alias) =>
    this.catalog.of(entity).mayLock ? ` for update of ${alias}` : ''

  job(step: SetStep): Job {
    const job = step.kind === 'unlinkSet' ? this.#inOneStatement(step) : this.#setJob(step)
    if (this.#hasLocked || !isNested(step)) return job
    this.#hasLocked = true
    const unlockable = this.remaining.flatMap((each) => {
      const entity = this.scope.entity(each.entity)
      return each.kind === 'deleteSet' && entity.sides.length > 0 && !this.catalog.of(entity).mayLock
        ? [each.set]
        : []
    })
    const noting = preceded(
      unlockable.map((set) => this.#places(set)),
      job,
      (results) => unlockable.forEach((set, at) => this.#note(set, results[at]!)),
    )
    return preceded(this.#lockAll(), noting)
  }

  keysOf(set: ChildSet): Job {
    const entity = this.scope.entity(set.entity)
    return {
      statements: [this.#places(set)],
      finish: ([result]) => {
        if (!this.catalog.of(entity).mayLock) this.#note(set, result!)
        return result!.rows.map(this.scope.rowDecoder(entity.key))
      },
    }
  }

  /**
   * Subqueries lock from the root down, and every other delete from the leaves up. So all rows are first locked in the
   * order in which the plan deletes them. The statements after this also see what it waited for.
   */
  #lockAll(): Statement[] {
    const { scope } = this
    const steps = this.remaining.flatMap((step) =>
      (step.kind === 'delete' || !('rows' in step)) && this.catalog.of(tableOf(step, scope)).mayLock
        ? [step]
        : [],
    )
    const select = (step: (typeof steps)[number], parameters: Parameters): string => {
      if (step.kind === 'delete') return lockRows(step, parameters, scope)
      const order =
        step.kind === 'unlinkSet'
          ? joinColumns(endOf(step, scope).join).map(({ name }) => `t.${scope.dialect.quote(name)}`)
          : scope.references(scope.entity(step.entity).key, 't')
      return (
        `select from ${scope.table(tableOf(step, scope))} t where ${this.#reaches(step, parameters)} ` +
        `order by ${order.join(', ')} for ${step.kind === 'clearSet' ? 'no key ' : ''}update of t`
      )
    }
    const text = (parameters: Parameters): string =>
      `select ${steps.map((step) => `(select count(*) from (${select(step, parameters)}) l)`).join(' + ')} as locked`
    return steps.length === 0 ? [] : [scope.statement(text)]
  }

  /** The step writes the row under `t`. */
  #reaches(step: SetStep, parameters: Parameters, lock?: LockClause): string {
    const { scope } = this
    if (step.kind !== 'unlinkSet') return isIn('t', step.set, parameters, scope, lock)
    const references = endOf(step, scope).columns.map((name) => `t.${scope.dialect.quote(name)}`)
    return refersTo(references, step.owners, parameters, scope, lock)
  }

  /** A row's key, and the foreign keys that put it in the set. */
  #placeColumns({ entity: name, via, tree = [] }: ChildSet): Column[] {
    const entity = this.scope.entity(name)
    return [...entity.key, ...this.scope.columns(entity, [...via, ...tree])]
  }

  #select(entity: Entity, columns: readonly Column[]): string {
    const { scope } = this
    return `select ${scope.selectList(columns, scope.references(columns, 't'))} from ${scope.table(entity)} t`
  }

  #places(set: ChildSet): Statement {
    const entity = this.scope.entity(set.entity)
    const select = this.#select(entity, this.#placeColumns(set))
    return this.scope.statement(
      (parameters) =>
        `${select} where ${isIn('t', set, parameters, this.scope, this.#lock)}${this.#lock(entity, 't')}`,
    )
  }

  #note(set: ChildSet, { rows }: RawResult): void {
    const before = this.#noted.get(pathOf(set)) ?? []
    this.#noted.set(pathOf(set), before.concat(rows.map(this.scope.rowDecoder(this.#placeColumns(set)))))
  }

  async #checkNoneMoved(set: ChildSet, run: Run): Promise<void> {
    const noted = this.#noted.get(pathOf(set)) ?? []
    if (noted.length === 0) return
    const { scope } = this
    const entity = scope.entity(set.entity)
    const columns = this.#placeColumns(set)
    const keys = noted.map((row) => row.slice(0, entity.key.length))
    const references = scope.references(entity.key, 't')
    const { rows } = await run(
      scope.statement(
        (parameters) =>
          `${this.#select(entity, columns)} where ${scope.dialect.matchKeys(references, entity.key, keys, parameters, scope)}`,
      ),
    )
    const places = new Set(noted.map((row) => JSON.stringify(row)))
    const moved = rows.map(scope.rowDecoder(columns)).find((row) => !places.has(JSON.stringify(row)))
    if (moved === undefined) return
    const key = moved.slice(0, entity.key.length)
    const message =
      `Another transaction moved ${describeKey(entity.name, key)} to a new parent while the old one was being deleted. ` +
      'Run the transaction again; db.transaction does so with the retries option.'
    throw new VarveError('serialization-failure', message, { entity: entity.name, key })
  }

  #setJob(step: DeleteSetStep | ClearSetStep): Job {
    const facts = this.catalog.of(this.scope.entity(step.entity))
    if (step.kind === 'clearSet') return this.#reporting(step)
    if (facts.mayLock)
      return step.set.tree !== undefined && facts.rowByRow.includes('delete')
        ? this.#leavesFirst(step)
        : this.#reporting(step)
    const job = this.#reporting(step)
    return {
      statements: job.statements,
      finish: async (results, run) => (await this.#checkNoneMoved(step.set, run), job.finish(results, run)),
    }
  }

  #inOneStatement(step: SetStep, returning = ''): Job {
    const { scope } = this
    const table = tableOf(step, scope)
    const start =
      step.kind === 'clearSet'
        ? `update ${scope.table(table)} t set ${clearing(step, 't', scope)}`
        : `delete from ${scope.table(table)} t`
    const condition = (parameters: Parameters): string =>
      step.kind === 'deleteSet' && step.set.tree !== undefined && !this.catalog.of(table).mayLock
        ? this.#staysInTree(step.set, parameters)
        : this.#reaches(step, parameters, this.#lock)
    return {
      statements: [scope.statement((parameters) => `${start} where ${condition(parameters)}${returning}`)],
      finish: () => [],
    }
  }

  /** A DELETE that has waited for a row checks it again, against `o` as it was. So one that has moved is left. */
  #staysInTree(set: ChildSet, parameters: Parameters): string {
    const { scope } = this
    const entity = scope.entity(set.entity)
    const links = this.#placeColumns(set).slice(entity.key.length)
    return (
      `exists (select from ${scope.table(entity)} o where ${isIn('o', set, parameters, scope, this.#lock)} ` +
      `and ${allEqual(scope.references(entity.key, 'o'), scope.references(entity.key, 't'))} ` +
      `and row(${scope.references(links, 'o').join(', ')}) is not distinct from row(${scope.references(links, 't').join(', ')}))`
    )
  }

  #reporting(step: DeleteSetStep | ClearSetStep): Job {
    if (!step.reportKeys) return this.#inOneStatement(step)
    const { scope } = this
    const entity = scope.entity(step.entity)
    const { key } = entity
    // Under a rule, RETURNING may be refused or give nothing.
    const { statements } = this.catalog.of(entity).isRewritten
      ? preceded([this.#places(step.set)], this.#inOneStatement(step))
      : this.#inOneStatement(step, ` returning ${scope.selectList(key, scope.references(key, 't'))}`)
    return { statements, finish: ([result]) => result!.rows.map(scope.rowDecoder(key)) }
  }

  /** The triggers of each row run while its parent is still there. */
  #leavesFirst(step: DeleteSetStep): Job {
    const { scope } = this
    const entity = scope.entity(step.entity)
    const { select, read } = parentsQuery(entity, step.set.tree!, scope)
    const query = scope.statement(
      (parameters) => `${select} where ${this.#reaches(step, parameters, this.#lock)}`,
    )
    return andThen([query], (results) => {
      const { ordered, ring } = leavesFirst(read(results))
      if (ring.length > 0) return this.#reporting(step)
      const statements = ordered.map((key) => ({
        text: (parameters: Parameters) => oneRow(entity, { key }, parameters, scope),
        givesRow: false,
      }))
      return eachRow(statements, this.catalog.of(entity), scope, () => (step.reportKeys ? ordered : []))
    })
  }
}
