// A transaction over one or several Kysely instances.
import type { Kysely } from 'kysely'
import type { FlushResults } from '../../../core/src/actions/action.js'
import { VarveError } from '../../../core/src/errors.js'
import type { Plan } from '../../../core/src/plan/plan.js'
import { type Entity, entityNamed, namesOf } from '../../../core/src/schema/model.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { scopeOf } from '../dialects/index.js'
import type { RawResult, Run } from '../sql/dialect.js'
import { type AnyTables, compileQuery, type Query } from '../sql/query.js'
import { fetchRows, targetOf } from '../sql/reads.js'
import type { Backend, BackendOptions, Source } from './backend.js'
import { Connection, newSavepointName, wasRolledBack } from './connection.js'
import { transactionEnded } from './errors.js'
import { localise } from './localise.js'
import { GeneratedValues, resolveStep } from './resolve.js'
import type { Routes } from './routes.js'
import { Coordinator, type Prepared } from './two-phase.js'

type Database = Kysely<AnyTables>

export function kyselySource(routes: Routes, twoPhase: { readonly name: unknown } | undefined): Source {
  const { main, databases } = routes
  const coordinator = twoPhase && new Coordinator(twoPhase.name, databases)
  return {
    identity: main,
    isJoined: main.isTransaction,
    wasRolledBack: () => wasRolledBack(main),
    open: (options) => new KyselyBackend(routes, coordinator, options),
    recover: async (olderThanMs) => (coordinator ?? needsTwoPhase('recover')).recover(olderThanMs),
  }
}

function needsTwoPhase(call: string): never {
  throw new VarveError(
    'invalid-option',
    `${call}() is a part of two-phase commit. Pass twoPhase: { name } to connect().`,
  )
}

class KyselyBackend implements Backend {
  readonly #connections = new Map<Database, Connection>()
  /** Also those that are still being opened. */
  readonly #wanted = new Map<Database, Promise<Connection>>()
  readonly #savepoints: string[] = []
  #prepared: Prepared | undefined
  #isOver = false

  constructor(
    private readonly routes: Routes,
    private readonly coordinator: Coordinator | undefined,
    private readonly options: BackendOptions,
  ) {
    routes.check(options.model)
  }

  #connectionFor(entity: string | undefined): Promise<Connection> {
    const database = this.routes.databaseOf(entity)
    let wanted = this.#wanted.get(database)
    if (wanted === undefined) this.#wanted.set(database, (wanted = this.#open(database)))
    return wanted
  }

  async #open(database: Database): Promise<Connection> {
    const { model, onBegin } = this.options
    const scope = scopeOf(database, model)
    let connection: Connection | undefined
    try {
      connection = await Connection.begin(database, scope, this.options)
      if (onBegin !== undefined) await connection.prime(onBegin)
      for (const name of this.#savepoints) await connection.savepoint(name)
      if (this.#isOver) throw transactionEnded()
    } catch (error) {
      // No statement may run without the settings that the hook was to make.
      await connection?.rollback()
      this.#wanted.delete(database)
      throw error
    }
    this.#connections.set(database, connection)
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
          steps.filter(({ entity }) => this.routes.databaseOf(entity) === connection.source),
          scope,
          run,
        )
      }
      const resolved = generated.isEmpty ? planned : resolveStep(planned, generated.resolve)
      const step =
        this.routes.databases.length === 1
          ? resolved
          : await localise(resolved, this.routes, (entity) => this.#connectionFor(entity))
      const job = step && scope.dialect.write(step, scope)
      const raw: RawResult[] = []
      for (const statement of job?.statements ?? []) raw.push(await run(statement))
      const rows = (await job?.finish(raw, run)) ?? []
      if (scope.entity(planned.entity).sides.length > 0) generated.remember(planned, rows)
      results.push(rows)
    }
    return results
  }

  async execute<T>(entity: string | undefined, work: (kysely: Database) => Promise<T>): Promise<T> {
    return (await this.#connectionFor(entity)).lend(work)
  }

  async savepoint(): Promise<void> {
    const name = newSavepointName()
    for (const connection of this.#connections.values()) await connection.savepoint(name)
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
    this.#isOver = true
    return connections
  }

  async prepare(): Promise<void> {
    const coordinator = this.coordinator ?? needsTwoPhase('prepare')
    const connections = this.#takeConnections()
    if (connections.length > 0) this.#prepared = await coordinator.prepare(connections)
  }

  async commit(): Promise<void> {
    const { coordinator } = this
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
    if (this.#prepared !== undefined) await this.coordinator!.rollback(this.#prepared)
    this.#prepared = undefined
    await Promise.all(this.#takeConnections().map((connection) => connection.rollback()))
  }
}
