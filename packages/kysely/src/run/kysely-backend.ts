// A transaction over one or several Kysely instances.
import type { Kysely } from 'kysely'
import { type Plan, VarveError } from 'varve'
import type { FlushResults, Need, RowBatch } from '#core'
import { scopeOf } from '../dialects/index.js'
import type { AnyTables, Query } from '../sql/query.js'
import type { Backend, BackendOptions, ReadHints, Selection, Source } from './backend.js'
import { BeginHook } from './begin-hook.js'
import {
  Connection,
  type ConnectionFor,
  newSavepointName,
  type ReadConnection,
  type ReadConnectionFor,
  wasRolledBack,
} from './connection.js'
import { withDeletionTimes } from './deletion-times.js'
import { hasCode, transactionEnded } from './errors.js'
import { withValuesOnWrite } from './on-write.js'
import { fetchNeeds } from './read-rows.js'
import type { Routes } from './routes.js'
import { selectRows } from './select-rows.js'
import { Coordinator, type Prepared } from './two-phase/coordinator.js'
import { writePlan } from './write-plan.js'

type Database = Kysely<AnyTables>

export function kyselySource(routes: Routes, twoPhase: { readonly name: unknown } | undefined): Source {
  const { main, databases } = routes
  const coordinator = twoPhase && new Coordinator(twoPhase.name, databases)
  return {
    identity: main,
    routes,
    isJoined: main.isTransaction,
    isTwoPhase: coordinator !== undefined,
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
  /** For those whose begin hook is running. */
  readonly #readable = new Map<Database, Promise<ReadConnection>>()
  readonly #savepoints: string[] = []
  /** Under which it may be prepared. */
  readonly #id: string | undefined
  #prepared: Prepared | undefined
  #isOver = false

  constructor(
    private readonly routes: Routes,
    private readonly coordinator: Coordinator | undefined,
    private readonly options: BackendOptions,
  ) {
    routes.check(options.model)
    this.#id = options.readOnly ? undefined : coordinator?.newId()
  }

  readonly #connectionFor: ConnectionFor = (entity) => {
    const database = this.routes.databaseOf(entity)
    let wanted = this.#wanted.get(database)
    if (wanted === undefined) this.#wanted.set(database, (wanted = this.#open(database)))
    return wanted
  }

  readonly #readConnectionFor: ReadConnectionFor = (entity) => {
    const wanted = this.#connectionFor(entity)
    const early = this.#readable.get(this.routes.databaseOf(entity))
    return early === undefined ? wanted : Promise.race([wanted, early])
  }

  /** `onReadable` is called if reads can be sent before the hook has ended. */
  #runHook(
    connection: Connection,
    onBegin: (kysely: Database) => Promise<unknown>,
    onReadable: (connection: ReadConnection) => void,
  ): Promise<unknown> {
    const { scope, source, plain, ownPipeline } = connection
    if (ownPipeline === undefined || this.#savepoints.length > 0) return connection.prime(onBegin)
    const [hook, opened] = [new BeginHook(connection, ownPipeline), this.#wanted.get(source)!]
    const run: ReadConnection['run'] = (statement, entity) => hook.read(statement, entity, opened)
    return hook.run(onBegin, () => onReadable({ scope, source, plain, isPipelined: true, run }))
  }

  async #open(database: Database): Promise<Connection> {
    const { model, onBegin, borrow: plain } = this.options
    const borrow = this.coordinator?.borrowFor(this.#id, database, plain!) ?? plain
    const scope = scopeOf(database, model)
    let connection: Connection | undefined
    let onReadable!: (connection: ReadConnection) => void
    if (onBegin !== undefined) this.#readable.set(database, new Promise((resolve) => (onReadable = resolve)))
    try {
      connection = await Connection.begin(database, scope, { ...this.options, borrow })
      if (onBegin !== undefined) await this.#runHook(connection, onBegin, onReadable)
      for (const name of this.#savepoints) await connection.savepoint(name)
      if (this.#isOver) throw transactionEnded()
    } catch (error) {
      // No statement may run without the settings that the hook was to make.
      await connection?.rollback()
      this.#wanted.delete(database)
      throw error
    } finally {
      this.#readable.delete(database)
    }
    this.#connections.set(database, connection)
    return connection
  }

  fetch(needs: readonly Need[], isForFlush = false, hints?: ReadHints): Promise<RowBatch[]> {
    const connectionFor = isForFlush ? this.#connectionFor : this.#readConnectionFor
    return fetchNeeds(needs, isForFlush, this.options.model, this.routes, connectionFor, this.#usable(hints))
  }

  select(query: Query, hints?: ReadHints): Promise<Selection> {
    const connectionFor = query.lock === undefined ? this.#readConnectionFor : this.#connectionFor
    return selectRows(query, this.routes, connectionFor, this.#usable(hints))
  }

  /** The next read could begin a transaction on another database, and run its hook out of turn. */
  #usable(hints: ReadHints | undefined): ReadHints | undefined {
    return hints && this.routes.databases.length > 1 ? { ...hints, onSent: () => undefined } : hints
  }

  async write(plan: Plan): Promise<FlushResults> {
    const { model, onStep } = this.options
    const filled = withValuesOnWrite(model, plan)
    const timed = model.hasSoftDelete
      ? await withDeletionTimes(filled, model, this.routes, this.#connectionFor)
      : filled
    return writePlan(timed, this.routes, this.#connectionFor, onStep)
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
    // It has nothing to keep, and a replica cannot prepare.
    if (this.#id === undefined) return this.#commitInTurn()
    const connections = this.#takeConnections()
    if (connections.length > 0) this.#prepared = await coordinator.prepare(this.#id, connections)
  }

  async commit(): Promise<void> {
    const { coordinator } = this
    if (this.#prepared !== undefined) await coordinator!.confirm(this.#prepared)
    if (
      coordinator !== undefined &&
      [...this.#connections.values()].filter(({ hasWritten }) => hasWritten).length > 1
    )
      await this.prepare()
    const prepared = this.#prepared
    this.#prepared = undefined
    return prepared === undefined ? this.#commitInTurn() : coordinator!.commit(prepared)
  }

  async #commitInTurn(): Promise<void> {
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
      const isUnknown = hasCode(cause, 'outcome-unknown')
      const advice = 'and use the twoPhase option to rule this out.'
      if (hasCommittedWrites) {
        const later = isUnknown ? 'may not have' : 'failed'
        const message = `One database committed and a later one ${later}. Repair the data, ${advice}`
        throw new VarveError('partial-commit', message, { cause })
      }
      if (!isUnknown || connections.length === 1) throw cause
      const message = `One database may or may not have committed, and the others are rolled back. Look in each, ${advice}`
      throw new VarveError('outcome-unknown', message, { cause: cause.cause })
    }
  }

  async rollback(): Promise<void> {
    if (this.#prepared !== undefined) await this.coordinator!.rollback(this.#prepared)
    this.#prepared = undefined
    await Promise.all(this.#takeConnections().map((connection) => connection.rollback()))
  }
}
