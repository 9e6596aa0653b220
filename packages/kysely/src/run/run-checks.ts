// Runs the checks of a plan among its steps, each on the database of the table that it reads.
import type { RowSet } from '#core'
import {
  type Check,
  checksAgain,
  lockJob,
  presenceJob,
  recheckJob,
  referrersJob,
  wantsLock,
} from '../sql/checks.js'
import type { Job, Writer } from '../sql/dialect.js'
import { unmovedJob } from '../sql/move-checks.js'
import type { Connection } from './connection.js'

/** What the writer of a plan does for its checks. */
export interface CheckHost {
  connectionFor(entity: string): Promise<Connection>
  writerFor(connection: Connection, entity: string): Promise<Writer>
  /** The job may still be running when this resolves, and then its error comes before that of any later one. */
  send(job: Job, connection: Connection, entity: string): Promise<void>
  /** A set as the database of an entity can read it. Undefined if it is empty. */
  seenFrom(entity: string, set: RowSet): Promise<RowSet | undefined>
}

export class Checks {
  readonly #locked = new Set<RowSet>()

  constructor(
    private readonly checks: readonly Check[],
    private readonly host: CheckHost,
  ) {}

  async before(step: number): Promise<void> {
    for (const check of this.checks) if (check.step === step) await this.#run(check)
  }

  async afterAll(): Promise<void> {
    for (const check of this.checks) {
      const connection = await this.host.connectionFor(check.entity)
      if (checksAgain(check, connection.scope))
        await this.host.send(recheckJob(check, connection.scope), connection, check.entity)
    }
  }

  async #mayLock(check: Check, connection: Connection): Promise<boolean> {
    const { scope } = connection
    const [entity, run] = [scope.entity(check.entity), connection.runnerFor(check.entity)]
    await scope.dialect.lockFirst?.(entity, scope, run)
    if (!wantsLock(check, scope)) return false
    const writer = await this.host.writerFor(connection, check.entity)
    return writer.mayLock?.(entity) ?? scope.dialect.mayLockRows(entity, scope, run)
  }

  async #run(check: Check): Promise<void> {
    const { host } = this
    const own = await host.connectionFor(check.entity)
    if (check.kind !== 'unreferenced') {
      const locks = await this.#mayLock(check, own)
      const job =
        check.kind === 'present' ? presenceJob(check, locks, own.scope) : unmovedJob(check, locks, own.scope)
      return host.send(job, own, check.entity)
    }
    if (!this.#locked.has(check.rows) && (await this.#mayLock(check, own))) {
      this.#locked.add(check.rows)
      const rows = await host.seenFrom(check.entity, check.rows)
      if (rows !== undefined) await host.send(lockJob({ ...check, rows }, own.scope), own, check.entity)
    }
    const { name } = own.scope.entity(check.entity).sideNamed(check.side).member
    const [connection, rows] = [await host.connectionFor(name), await host.seenFrom(name, check.rows)]
    if (rows !== undefined)
      await host.send(referrersJob({ ...check, rows }, connection.scope), connection, name)
  }
}
