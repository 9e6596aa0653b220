// A row must not lose its children to one step over a set, and then escape the next by moving to another parent. So
// the rows between the root and the leaves are locked, and where that is not allowed they are noted first and looked
// for afterwards.
import { type PlanStep, VarveError } from 'varve'
import { type ChildSet, describeKey, type RowSet, type Stored } from '#core'
import type { Job, RawResult, Run, Statement } from '../../sql/dialect.js'
import { preceded } from '../../sql/jobs.js'
import { endOf, joinColumns, tableOf } from '../../sql/joins.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { isNested, isUpdate, type SetStep } from '../../sql/sets.js'
import type { Catalog } from './known-facts.js'
import { lockRows } from './change-text.js'
import { lockWhereAllowed, placeColumns, placesOf, reaches, selectPlaces, setJob } from './set-writes.js'

/** Tells apart the sets of one plan. */
function pathOf(set: RowSet): string {
  return (
    JSON.stringify('keys' in set ? set.entity : [set.entity, set.via]) + ('of' in set ? pathOf(set.of) : '')
  )
}

/** The steps over sets of one flush. */
export class Sets {
  /** For each set that cannot be locked: its rows, as {@link placeColumns}, before anything below them was written. */
  readonly #noted = new Map<string, Stored[][]>()
  #hasLocked = false

  constructor(
    /** The deletes and steps over sets from the first nested one on, without those that reach into another database. */
    private readonly remaining: readonly PlanStep[],
    private readonly catalog: Catalog,
    private readonly scope: Scope,
  ) {}

  job(step: SetStep): Job {
    const job = this.#write(step)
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
        `select from ${scope.table(tableOf(step, scope))} t where ${reaches(step, parameters, scope)} ` +
        `order by ${order.join(', ')} for ${isUpdate(step) ? 'no key ' : ''}update of t`
      )
    }
    const text = (parameters: Parameters): string =>
      `select ${steps.map((step) => `(select count(*) from (${select(step, parameters)}) l)`).join(' + ')} as locked`
    return steps.length === 0 ? [] : [scope.statement(text)]
  }

  #places(set: ChildSet): Statement {
    return placesOf(set, lockWhereAllowed(this.catalog), this.scope)
  }

  #note(set: ChildSet, { rows }: RawResult): void {
    const before = this.#noted.get(pathOf(set)) ?? []
    this.#noted.set(
      pathOf(set),
      before.concat(rows.map(this.scope.rowDecoder(placeColumns(set, this.scope)))),
    )
  }

  async #checkNoneMoved(set: ChildSet, run: Run): Promise<void> {
    const noted = this.#noted.get(pathOf(set)) ?? []
    if (noted.length === 0) return
    const { scope } = this
    const entity = scope.entity(set.entity)
    const columns = placeColumns(set, this.scope)
    const keys = noted.map((row) => row.slice(0, entity.key.length))
    const references = scope.references(entity.key, 't')
    const { rows } = await run(
      scope.statement(
        (parameters) =>
          `${selectPlaces(set, scope)} where ${scope.dialect.matchKeys(references, entity.key, keys, parameters, scope)}`,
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

  #write(step: SetStep): Job {
    const job = setJob(step, this.catalog, this.scope)
    if (step.kind !== 'deleteSet') return job
    return {
      statements: job.statements,
      isComplete: job.isComplete === true && this.catalog.of(this.scope.entity(step.entity)).mayLock,
      finish: async (results, run) => {
        const keys = await job.finish(results, run)
        await this.#checkNoneMoved(step.set, run)
        return keys
      },
    }
  }
}
