// Two-phase commit. A prepared transaction with no stored decision to commit is rolled back.
import { VarveError } from 'varve'
import { dialectOf } from '../../dialects/index.js'
import type { Borrow, Recovery } from '../backend.js'
import type { Connection } from '../connection.js'
import {
  type Branch,
  type BranchProtocol,
  type Database,
  idOf,
  newId,
  prefixOf,
  type Receipt,
} from './branches.js'
import { Decisions } from './decisions.js'
import { borrowForXa, mysqlBranches } from './mysql.js'
import { postgresBranches } from './postgres.js'

export interface Prepared {
  readonly id: string
  readonly branches: readonly Branch[]
}

function protocolOf(database: Database): BranchProtocol {
  const { name } = dialectOf(database)
  if (name !== 'sqlite') return name === 'mysql' ? mysqlBranches : postgresBranches
  throw new VarveError(
    'unsupported',
    'Two-phase commit needs PostgreSQL, MySQL or MariaDB for every database.',
  )
}

export class Coordinator {
  readonly #decisions: Decisions
  readonly #prefix: string

  /** `name` tells this application's prepared transactions from others. The first database keeps the decisions. */
  constructor(
    name: unknown,
    private readonly databases: readonly Database[],
  ) {
    if (typeof name !== 'string' || !/^[\w-]{1,64}$/.test(name)) {
      throw new VarveError(
        'invalid-option',
        'twoPhase.name must be 1 to 64 letters, digits, dashes or underscores.',
      )
    }
    if (databases[0]!.isTransaction) {
      throw new VarveError(
        'invalid-option',
        'twoPhase must end each transaction itself, so it cannot join one of yours.',
      )
    }
    this.#prefix = prefixOf(name)
    this.#decisions = new Decisions(databases[0]!, this.#prefix)
  }

  newId(): string {
    return newId(this.#prefix)
  }

  #gidOf(id: string, database: Database): string {
    return `${id}:${this.databases.indexOf(database)}`
  }

  /** How a transaction takes its connection to a database. It has an `id` if it may come to be prepared. */
  borrowFor(id: string | undefined, database: Database, borrow: Borrow): Borrow {
    const { name } = dialectOf(database)
    const hasLog = name === 'mysql' || (name === 'postgres' && database === this.databases[0])
    if (!hasLog) return borrow
    const located: Borrow = (from, use) =>
      borrow(from, (pinned) => this.#decisions.locate(pinned).then(() => use(pinned)))
    return name === 'mysql' && id !== undefined ? borrowForXa(located, this.#gidOf(id, database)) : located
  }

  /** Prepares every connection and frees it. If one fails, all are rolled back. */
  async prepare(id: string, connections: readonly Connection[]): Promise<Prepared> {
    const branches: Branch[] = []
    try {
      try {
        const protocols = connections.map(({ source }) => protocolOf(source))
        const ready: Branch[] = []
        for (const [at, connection] of connections.entries())
          ready.push(await protocols[at]!.ready(connection, this.#gidOf(id, connection.source)))
        for (const [at, branch] of ready.entries()) {
          branches.push(branch)
          await protocols[at]!.prepare(connections[at]!, branch.gid)
        }
      } finally {
        // A prepared transaction belongs to no connection, so for those this only gives them back.
        await Promise.all(connections.map((connection) => connection.rollback()))
      }
      // No sooner, since a pool of one had no connection for it.
      await this.#decisions.open().catch((cause: unknown) => {
        throw failure(
          'The table varve_decision could not be found or created in the main database, so nothing was committed',
          cause,
        )
      })
    } catch (error) {
      await this.rollback({ id, branches })
      throw error
    }
    return { id, branches }
  }

  /** For a transaction that has been prepared for a while: if a branch is gone, it is not too late to commit none. */
  async confirm(prepared: Prepared): Promise<void> {
    const statuses = await Promise.allSettled(
      prepared.branches.map(
        async ({ database, receipt }) => receipt && protocolOf(database).statusOf(database, receipt),
      ),
    )
    if (!statuses.some((each) => each.status === 'fulfilled' && each.value === 'lost')) return
    await this.rollback(prepared)
    throw new VarveError(
      'transaction-failed',
      `A part of ${prepared.id} was rolled back while it was prepared, so nothing was committed. Run it again. If db.recover() did that, give it a greater olderThanMs.`,
    )
  }

  async commit(prepared: Prepared): Promise<void> {
    const { id, branches } = prepared
    const receipts = branches.flatMap(({ receipt }) => receipt ?? [])
    const decision = await this.#decisions.decide(id, 'commit', receipts).catch((cause: unknown) => {
      throw new VarveError(
        'outcome-unknown',
        `The decision on ${id} may or may not be stored. Call db.recover(), which settles it either way.`,
        { cause },
      )
    })
    if (decision === 'rollback') {
      await this.rollback(prepared)
      throw new VarveError(
        'transaction-failed',
        `A recovery rolled back ${id} before it could commit. Run it again, and give db.recover() a greater olderThanMs.`,
      )
    }
    const outcomes = await Promise.allSettled(branches.map(commitBranch))
    const lost = outcomes.flatMap((each, at) =>
      each.status === 'fulfilled' && !each.value ? [branches[at]!] : [],
    )
    await this.#checkLost(lost)
    const failed = outcomes.find((outcome) => outcome.status === 'rejected')
    if (failed !== undefined) {
      throw new VarveError(
        'partial-commit',
        `${id} is decided and will commit, but a database could not be told. Do not repeat it: call db.recover().`,
        { cause: failed.reason },
      )
    }
    // A decision that stays behind is harmless, and the next recovery removes it.
    await this.#forget(prepared).catch(() => undefined)
  }

  async #forget({ id, branches }: Prepared): Promise<void> {
    await this.#decisions.forget([id])
    for (const { database, gid } of branches) await protocolOf(database).proofs?.forget(database, [gid])
  }

  /** A branch also seems lost if a recovery has meanwhile seen all commit, and has forgotten their proofs. */
  async #checkLost(seemingly: readonly { gid: string }[]): Promise<void> {
    if (seemingly.length === 0) return
    const commits = await this.#decisions.commits().catch(() => undefined)
    const lost = seemingly.filter(({ gid }) => commits?.has(idOf(gid)) !== false)
    if (lost.length > 0) throw lostBranches(lost)
  }

  /** What cannot be reached now is left to recovery. */
  async rollback({ branches }: Prepared): Promise<void> {
    await Promise.allSettled(branches.map((branch) => protocolOf(branch.database).finish(branch, 'rollback')))
  }

  /** A database that is down does not keep the locks of the others held. */
  async recover(olderThanMs: number): Promise<Recovery> {
    const finished = { commit: new Set<string>(), rollback: new Set<string>() }
    let lost: Receipt[]
    try {
      await this.#decisions.open()
      // Read first: every branch of a decided transaction was prepared before, so the lists below have all that are left.
      const commits = await this.#decisions.commits()
      const failures: unknown[] = []
      for (const database of this.databases) {
        try {
          const protocol = protocolOf(database)
          for (const { gid, ageMs } of await protocol.preparedIn(database, this.#prefix)) {
            const id = idOf(gid)
            if (ageMs < olderThanMs && !commits.has(id)) continue
            const decision = commits.has(id) ? 'commit' : await this.#decisions.decide(id, 'rollback')
            if (await protocol.finish({ database, gid }, decision)) finished[decision].add(id)
          }
        } catch (error) {
          failures.push(error)
        }
      }
      if (failures.length > 0) throw failures[0]
      lost = await this.#forgetComplete(commits)
      for (const database of this.databases) await this.#forgetProofs(database)
    } catch (cause) {
      throw failure('The recovery is not complete, so call it again once every database is up', cause)
    }
    await this.#checkLost(lost)
    return { committed: [...finished.commit], rolledBack: [...finished.rollback] }
  }

  /** Forgets the commits that every database is known to have made, and returns the branches that are lost. */
  async #forgetComplete(commits: ReadonlyMap<string, readonly Receipt[]>): Promise<Receipt[]> {
    const hasReceipts = [...commits.values()].some((receipts) => receipts.length > 0)
    const servers = hasReceipts
      ? await Promise.all(this.databases.map((each) => protocolOf(each).serverOf(each)))
      : []
    const [complete, lost]: [string[], Receipt[]] = [[], []]
    for (const [id, receipts] of commits) {
      let isComplete = true
      for (const receipt of receipts) {
        // None if this handle lacks the database, and several for copies of one server.
        const candidates = this.databases.filter((_, at) => servers[at] === receipt.server)
        const statuses = await Promise.all(candidates.map((each) => protocolOf(each).statusOf(each, receipt)))
        isComplete &&= statuses.includes('committed')
        if (statuses.length > 0 && statuses.every((status) => status === 'lost')) lost.push(receipt)
      }
      if (isComplete) complete.push(id)
    }
    await this.#decisions.forget(complete)
    return lost
  }

  /** The proofs are listed first: each has committed, so if its decision is not there afterwards, that was forgotten. */
  async #forgetProofs(database: Database): Promise<void> {
    const { proofs } = protocolOf(database)
    const gids = (await proofs?.list(database, this.#prefix)) ?? []
    if (gids.length === 0) return
    const commits = await this.#decisions.commits()
    await proofs!.forget(
      database,
      gids.filter((gid) => !commits.has(idOf(gid))),
    )
  }
}

/** Returns false if it is lost. One that is not there may also have been committed by a recovery. */
async function commitBranch(branch: Branch): Promise<boolean> {
  const { database, receipt } = branch
  const protocol = protocolOf(database)
  if ((await protocol.finish(branch, 'commit')) || receipt === undefined) return true
  return (await protocol.statusOf(database, receipt)) === 'committed'
}

function lostBranches(lost: readonly { gid: string }[]): VarveError {
  return new VarveError(
    'partial-commit',
    `The decision was to commit, but ${lost.map(({ gid }) => gid).join(', ')} was rolled back by hand or lost in a failover. The other parts commit. Repair the data, then delete the transaction's rows from varve_decision.`,
  )
}

function failure(problem: string, cause: unknown): VarveError {
  return new VarveError('database-error', `${problem}. The driver's error is in \`cause\`.`, { cause })
}
