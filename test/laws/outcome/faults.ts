// Faults between Kysely and a real driver. A timeout is a rejection at once, so nothing here waits or races.
import type { Random } from '../random.js'

export interface Fault {
  /**
   * - `refused`: the database answers with an error.
   * - `unsent`, `ran`, `failed`: the client times out, and the statement was not sent, has run or has failed.
   * - `killed`, `ran-then-killed`: the server ends the connection.
   */
  readonly kind: 'refused' | 'unsent' | 'ran' | 'failed' | 'killed' | 'ran-then-killed'
  /** After a timeout: how many more statements on that connection time out unsent, as behind one that hangs. */
  readonly stuckFor: number
  /** After a timeout, that connection never answers a ROLLBACK again. */
  readonly neverRollsBack: boolean
  /** The timeout is that of a wrapper, whose error no driver gives. */
  readonly isForeign: boolean
}

/** What a driver does with a statement: sends `send` unless it is undefined, and throws `error` if there is one. */
export interface Verdict {
  readonly send: string | undefined
  readonly error?: Error
  /** Then ends the connection, and throws what that gives. */
  readonly kills?: boolean
}

export const FAILING = 'select * from no_such_table'

export function randomFault(random: Random, canKill: boolean, canReplace: boolean): Fault {
  const kinds = ['refused', 'unsent', 'ran', 'ran', 'failed'] as const
  return {
    kind: random.pick(canKill ? [...kinds, 'killed', 'ran-then-killed'] : kinds),
    stuckFor: random.pick([0, 0, 1, 1, 2, 3, Infinity]),
    neverRollsBack: canReplace && random.chance(0.2),
    isForeign: random.chance(0.3),
  }
}

export class Injector {
  /** The statements since `arm`. */
  statements: string[] = []
  /** The fault can come only while this is set. */
  isCounting = false
  hasSeenCommit = false
  #fault: Fault | undefined
  #at = -1
  #stuck: { connection: object; left: number } | undefined
  readonly #ruined = new WeakSet<object>()

  arm(fault: Fault | undefined, at: number): void {
    this.statements = []
    this.hasSeenCommit = false
    this.#fault = fault
    this.#at = at
  }

  heal(): void {
    this.isCounting = false
    this.#stuck = undefined
  }

  #timeout(): Error {
    return new Error(this.#fault?.isForeign ? 'The deadline has passed' : 'Query read timeout')
  }

  judge(connection: object, sql: string): Verdict {
    this.hasSeenCommit ||= this.isCounting && sql === 'commit'
    const isStuck = this.#stuck?.connection === connection && this.#stuck.left-- > 0
    if (isStuck || (sql === 'rollback' && this.#ruined.has(connection)))
      return { send: undefined, error: this.#timeout() }
    if (!this.isCounting || this.statements.push(sql) - 1 !== this.#at) return { send: sql }
    const { kind, stuckFor, neverRollsBack } = this.#fault!
    if (kind === 'refused') return { send: FAILING }
    if (kind === 'killed' || kind === 'ran-then-killed')
      return { send: kind === 'killed' ? undefined : sql, kills: true }
    this.#stuck = { connection, left: stuckFor }
    if (neverRollsBack && /^(begin|commit|rollback)$/.test(sql)) this.#ruined.add(connection)
    return { send: { unsent: undefined, ran: sql, failed: FAILING }[kind], error: this.#timeout() }
  }

  /** For a driver that answers later. `run` is told whether the SQL is the original, to which the parameters belong. */
  async pass<T>(
    connection: object,
    sql: string,
    run: (sql: string, isOriginal: boolean) => Promise<T>,
    kill?: () => Promise<T>,
  ): Promise<T> {
    const { send, error, kills } = this.judge(connection, sql)
    if (error === undefined && !kills) return run(send!, send === sql)
    if (send !== undefined) await run(send, send === sql).catch(() => undefined)
    if (error !== undefined) throw error
    return kill!()
  }
}
