// A transaction over one or several Kysely instances.
import type { Kysely } from 'kysely'
import { type Plan, VarveError } from 'varve'
import type { FlushResults, Need, RowBatch } from '#core'
import { scopeOf } from '../dialects/index.js'
import type { AnyTables, Query } from '../sql/query.js'
import type { Backend, BackendOptions, Selection, Source } from './backend.js'
import { Connection, type ConnectionFor, newSavepointName, wasRolledBack } from './connection.js'
import { hasCode, transactionEnded } from './errors.js'
import { fetchNeeds } from './read-rows.js'
import type { Routes } from './routes.js'
import { selectRows } from './select-rows.js'
import { Coordinator, type Prepared } from './two-phase.js'
import { writePlan } from './write-plan.js'

type Database = Kysely<AnyTables>

export function kyselySource(routes: Routes, twoPhase: { readonly name: unknown } | undefined): Source {
  const { main, databases } = routes
  const coordinator = twoPhase && new Coordinator(twoPhase.name, databases)
  return {
    identity: main,
    routes,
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

  readonly #connectionFor: ConnectionFor = (entity) => {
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

  fetch(needs: readonly Need[], isForFlush = false): Promise<RowBatch[]> {
    return fetchNeeds(needs, isForFlush, this.options.model, this.routes, this.#connectionFor)
  }

  select(query: Query): Promise<Selection> {
    return selectRows(query, this.#connectionFor)
  }

  write(plan: Plan): Promise<FlushResults> {
    return writePlan(plan, this.routes, this.#connectionFor)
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
    if (this.#prepared !== undefined) await coordinator!.confirm(this.#prepared)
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
