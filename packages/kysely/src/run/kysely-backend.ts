// A transaction over one or several Kysely instances.
import type { Kysely } from 'kysely'
import type { FlushResults } from '../../../core/src/actions/action.js'
import { VarveError } from '../../../core/src/errors.js'
import type { ChildSet, Plan, PlanStep } from '../../../core/src/plan/plan.js'
import { type Entity, entityNamed, type Model, namesOf } from '../../../core/src/schema/model.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { scopeOf } from '../dialects/index.js'
import type { RawResult, Run } from '../sql/dialect.js'
import { type AnyTables, compileQuery, type Query } from '../sql/query.js'
import { fetchRows, targetOf } from '../sql/reads.js'
import { isIn } from '../sql/sets.js'
import type { Backend, BackendOptions, Source } from './backend.js'
import { Connection, newSavepointName } from './connection.js'
import { GeneratedValues, resolveStep } from './resolve.js'
import { Coordinator, type Prepared } from './two-phase.js'

type Database = Kysely<AnyTables>

interface Routes {
  readonly main: Database
  readonly binds: ReadonlyMap<string, Database>
  readonly coordinator: Coordinator | undefined
}

export function kyselySource(
  main: Database,
  binds: ReadonlyMap<string, Database>,
  twoPhaseName: string | undefined,
): Source {
  const databases = [...new Set([main, ...binds.values()])]
  if (
    databases.some(({ isTransaction }) => isTransaction !== main.isTransaction) ||
    (main.isTransaction && twoPhaseName !== undefined)
  ) {
    throw new VarveError(
      'invalid-option',
      'Either every database of a handle is a transaction of yours or none is, and twoPhase needs that none is.',
    )
  }
  const coordinator = twoPhaseName === undefined ? undefined : new Coordinator(twoPhaseName, databases)
  return {
    identity: main,
    isJoined: main.isTransaction,
    open: (options) => new KyselyBackend({ main, binds, coordinator }, options),
    recover: async (olderThanMs) => (coordinator ?? needsTwoPhase('recover')).recover(olderThanMs),
  }
}

function needsTwoPhase(call: string): never {
  throw new VarveError(
    'invalid-option',
    `${call}() is a part of two-phase commit. Pass twoPhase: { name } to connect().`,
  )
}

function checkBinds(model: Model, { binds }: Routes): void {
  for (const name of binds.keys()) entityNamed(model, name)
  for (const { table, ends } of model.joins) {
    const [first, second] = ends.map(({ side }) => side.owner.name)
    if (binds.get(first!) === binds.get(second!)) continue
    throw new VarveError(
      'unsupported',
      `${first} and ${second} are bound to different databases, so no query can join them through ${table}. Map that table as an entity.`,
    )
  }
}

class KyselyBackend implements Backend {
  readonly #connections = new Map<Database, Connection>()
  readonly #savepoints: string[] = []
  #prepared: Prepared | undefined

  constructor(
    private readonly routes: Routes,
    private readonly options: BackendOptions,
  ) {
    if (routes.binds.size > 0) checkBinds(options.model, routes)
  }

  #databaseOf(entity: string | undefined): Database {
    return (entity === undefined ? undefined : this.routes.binds.get(entity)) ?? this.routes.main
  }

  async #connectionFor(entity: string | undefined): Promise<Connection> {
    const database = this.#databaseOf(entity)
    let connection = this.#connections.get(database)
    if (connection === undefined) {
      connection = await Connection.begin(database, scopeOf(database, this.options.model), this.options)
      try {
        if (this.options.onBegin !== undefined) await connection.lend(this.options.onBegin)
        for (const name of this.#savepoints) await openSavepoint(connection, name)
      } catch (error) {
        // No statement may run without the settings that the hook was to make.
        await connection.rollback()
        throw error
      }
      this.#connections.set(database, connection)
    }
    connection.checkNotEnded()
    return connection
  }

  async fetch(needs: readonly Need[]): Promise<RowBatch[]> {
    const byTarget = new Map<Entity, Need[]>()
    for (const need of needs) {
      const target = targetOf(need, entityNamed(this.options.model, need.entity))
      byTarget.set(target, [...(byTarget.get(target) ?? []), need])
    }
    const batches: RowBatch[] = []
    for (const [target, some] of [...byTarget].sort(([a], [b]) => a.index - b.index)) {
      const connection = await this.#connectionFor(target.name)
      batches.push(
        ...(await fetchRows(target, some, connection.scope, (statement) =>
          connection.run(statement, target.name),
        )),
      )
    }
    return batches
  }

  async select(query: Query): Promise<RowBatch> {
    const { name, columns } = query.entity
    const connection = await this.#connectionFor(name)
    const { rows } = await connection.run(compileQuery(connection.plain, query, connection.scope), name)
    return {
      entity: name,
      attributes: namesOf(columns),
      rows: rows.map(connection.scope.rowDecoder(columns)),
    }
  }

  async write({ steps }: Plan): Promise<FlushResults> {
    const generated = new GeneratedValues()
    const results: Stored[][][] = []
    const checked = new Set<Connection>()
    for (const planned of steps) {
      const connection = await this.#connectionFor(planned.entity)
      const { scope } = connection
      const run: Run = (statement) => connection.run(statement, planned.entity)
      if (!checked.has(connection)) {
        checked.add(connection)
        await connection.startWriting()
        await scope.dialect.checkPlan?.(
          steps.filter(({ entity }) => this.#databaseOf(entity) === connection.source),
          scope,
          run,
        )
      }
      const step = await this.#localise(generated.isEmpty ? planned : resolveStep(planned, generated.resolve))
      const job = step && scope.dialect.write(step, scope)
      const raw: RawResult[] = []
      for (const statement of job?.statements ?? []) raw.push(await run(statement))
      const rows = (await job?.finish(raw, run)) ?? []
      if (scope.entity(planned.entity).sides.length > 0) generated.remember(planned, rows)
      results.push(rows)
    }
    return results
  }

  /** A subquery cannot reach into another database, so there the keys are fetched. Undefined if the set is empty. */
  async #localise(step: PlanStep): Promise<PlanStep | undefined> {
    if (this.routes.binds.size === 0 || 'rows' in step) return step
    const set = 'set' in step ? step.set : step.owners
    const local = 'keys' in set ? set : await this.#localSet(set)
    return local && ('set' in step ? { ...step, set: local as ChildSet } : { ...step, owners: local })
  }

  async #localSet(set: ChildSet): Promise<ChildSet | undefined> {
    if ('keys' in set.of) return set
    const parents = await this.#localSet(set.of)
    if (parents === undefined || this.#databaseOf(parents.entity) === this.#databaseOf(set.entity))
      return parents && { ...set, of: parents }
    const connection = await this.#connectionFor(parents.entity)
    const { scope } = connection
    const entity = scope.entity(parents.entity)
    const select = `select ${scope.selectList(entity.key, scope.references(entity.key, 't'))} from ${scope.table(entity)} t`
    const { rows } = await connection.run(
      scope.statement((parameters) => `${select} where ${isIn('t', parents, parameters, scope)}`),
    )
    return rows.length === 0
      ? undefined
      : { ...set, of: { entity: entity.name, keys: rows.map(scope.rowDecoder(entity.key)) } }
  }

  async execute<T>(entity: string | undefined, work: (kysely: Database) => Promise<T>): Promise<T> {
    const connection = await this.#connectionFor(entity)
    await connection.startWriting()
    return connection.lend(work)
  }

  async savepoint(): Promise<void> {
    const name = newSavepointName()
    for (const connection of this.#connections.values()) await openSavepoint(connection, name)
    this.#savepoints.push(name)
  }

  async releaseSavepoint(): Promise<void> {
    for (const connection of this.#connections.values())
      await connection.command(`release savepoint ${this.#savepoints.at(-1)}`)
    this.#savepoints.pop()
  }

  async rollbackSavepoint(): Promise<void> {
    for (const connection of this.#connections.values()) await connection.rollbackTo(this.#savepoints.at(-1)!)
    this.#savepoints.pop()
  }

  #takeConnections(): Connection[] {
    const connections = [...this.#connections.values()]
    this.#connections.clear()
    return connections
  }

  async prepare(): Promise<void> {
    const coordinator = this.routes.coordinator ?? needsTwoPhase('prepare')
    if (this.#connections.size > 0) this.#prepared = await coordinator.prepare(this.#takeConnections())
  }

  async commit(): Promise<void> {
    const { coordinator } = this.routes
    if (
      coordinator !== undefined &&
      [...this.#connections.values()].filter(({ hasWritten }) => hasWritten).length > 1
    )
      await this.prepare()
    const prepared = this.#prepared
    this.#prepared = undefined
    if (prepared !== undefined) return coordinator!.commit(prepared)
    // Those that only read go first, so that their failure leaves nothing half done.
    const connections = this.#takeConnections().sort((a, b) => Number(a.hasWritten) - Number(b.hasWritten))
    let hasCommittedWrites = false
    try {
      for (const connection of connections) await connection.checkAlive()
      for (; connections.length > 0; connections.shift()) {
        await connections[0]!.commit()
        hasCommittedWrites ||= connections[0]!.hasWritten
      }
    } catch (cause) {
      await Promise.all(connections.map((connection) => connection.rollback()))
      if (!hasCommittedWrites) throw cause
      throw new VarveError(
        'partial-commit',
        'One database committed and a later one failed. Repair the data, and use the twoPhase option to rule this out.',
        { cause },
      )
    }
  }

  async rollback(): Promise<void> {
    if (this.#prepared !== undefined) await this.routes.coordinator!.rollback(this.#prepared)
    this.#prepared = undefined
    await Promise.all(this.#takeConnections().map((connection) => connection.rollback()))
  }
}

async function openSavepoint(connection: Connection, name: string): Promise<void> {
  await connection.startWriting()
  await connection.command(`savepoint ${name}`)
}
