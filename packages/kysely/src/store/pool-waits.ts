// Finds a nested transaction that waits for a connection which only its own outer transactions could give back.
import { type Kysely, SqliteAdapter } from 'kysely'
import { VarveError } from 'varve'
import type { Borrow } from '../run/backend.js'
import type { AnyTables } from '../sql/query.js'
import type { Dispatcher } from './dispatcher.js'
import { runningWork, surroundings, type Work } from './surroundings.js'

/** An outer transaction may have started the nested one without awaiting it, so it gets this long to move on. */
const PATIENCE_MS = 1000
/** With no word on the size of the pool, a connection that Varve does not know of may yet come back. */
const PATIENCE_IN_DOUBT_MS = 4000
/** The requests that queued behind one such wait are apt to run into the next. */
const PATIENCE_WHEN_JAMMED_MS = 25

interface Loan {
  readonly holder: Dispatcher
}

interface Wait {
  readonly around: readonly Work[]
  fail(error: VarveError): void
}

/** What Varve has taken from one pool, and who waits for it. */
class PoolUse {
  readonly loans = new Set<Loan>()
  /** Only those of nested work. */
  readonly waits = new Set<Wait>()
  /** All who have asked for a connection and not got it. */
  asking = 0
  #mostLoans = 0
  #isJammed = false
  #timer: ReturnType<typeof setTimeout> | undefined

  constructor(public size: number | undefined) {}

  learnSize(size: number): void {
    if (this.size === size) return
    this.size = size
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  /** A wait that cannot end, if each connection is held by a transaction with nested work that waits. */
  #hopelessWait(): Wait | undefined {
    if (this.waits.size === 0 || this.loans.size < (this.size ?? this.#mostLoans)) return undefined
    const holders = new Set<object>([...this.loans].map(({ holder }) => holder))
    const unblocked = new Set(holders)
    let last: Wait | undefined
    for (const wait of this.waits) {
      for (const { dispatcher, status } of wait.around) {
        if (status !== 'running' || !holders.has(dispatcher)) continue
        unblocked.delete(dispatcher)
        last = wait
      }
    }
    return unblocked.size === 0 ? last : undefined
  }

  /** Call after each change. One more request in the queue changes nothing, and must not put off the verdict. */
  review(): void {
    this.#mostLoans = Math.max(this.#mostLoans, this.loans.size)
    this.#isJammed &&= this.asking > 0
    if (this.#hopelessWait() === undefined) {
      clearTimeout(this.#timer)
      this.#timer = undefined
    } else if (this.#timer === undefined) {
      const sessions = new Map([...this.loans].map((loan) => [loan, loan.holder.session]))
      const patience = this.size === undefined ? PATIENCE_IN_DOUBT_MS : PATIENCE_MS
      this.#timer = setTimeout(
        () => this.#judge(sessions),
        this.#isJammed ? PATIENCE_WHEN_JAMMED_MS : patience,
      )
    }
  }

  /** Fails one wait, unless a holder has moved on since it had these sessions. */
  #judge(sessions: ReadonlyMap<Loan, object>): void {
    this.#timer = undefined
    const hasMoved = [...this.loans].some(
      (loan) => loan.holder.turns.isWorking || loan.holder.session !== sessions.get(loan),
    )
    const wait = hasMoved ? undefined : this.#hopelessWait()
    if (wait !== undefined) {
      this.#isJammed = true
      this.waits.delete(wait)
      wait.fail(waitsForOuter(this.loans.size))
    }
    this.review()
  }
}

/** By Kysely's adapter, which all instances that derive from one share, and by the pool itself once that is known. */
const uses = new WeakMap<object, PoolUse>()

export function rootOf(database: Kysely<AnyTables>): object {
  return database.getExecutor().adapter
}

function useOf(database: Kysely<AnyTables>): PoolUse {
  const adapter: { supportsMultipleConnections?: boolean } = rootOf(database)
  const hasOne = adapter instanceof SqliteAdapter || adapter.supportsMultipleConnections === false
  if (!uses.has(adapter)) uses.set(adapter, new PoolUse(hasOne ? 1 : undefined))
  return uses.get(adapter)!
}

export function borrowFor(holderOf: () => Dispatcher): Borrow {
  return (database, use) =>
    new Promise((resolve, reject) => {
      const loan = { holder: holderOf() }
      const around = runningWork().filter(({ dispatcher }) => dispatcher !== loan.holder)
      let pool = useOf(database)
      let state: 'asking' | 'refused' | 'answered' = 'asking'
      const wait: Wait = { around, fail: (error) => ((state = 'refused'), reject(error)) }
      const ask = (): void => {
        pool.asking++
        if (around.length > 0) pool.waits.add(wait)
        pool.review()
      }
      const stopAsking = (): void => {
        pool.asking--
        pool.waits.delete(wait)
      }
      const onPool = (identity: object, size: number): void => {
        if (state !== 'asking') return
        stopAsking()
        pool = uses.get(identity) ?? pool
        pool.learnSize(size)
        uses.set(identity, pool).set(rootOf(database), pool)
        ask()
      }
      const borrow = (): Promise<void> =>
        database
          .connection()
          .execute(async (pinned) => {
            const isWanted = state === 'asking'
            state = 'answered'
            stopAsking()
            if (!isWanted) return undefined as never
            pool.loans.add(loan)
            pool.review()
            // The loan ends before the pool hands the connection on, or it would count twice.
            return use(pinned).finally(() => pool.loans.delete(loan))
          })
          .then(resolve, reject)
      ask()
      const work = surroundings.getStore()?.work
      const isWorthAsking = work !== undefined && (around.length > 0 || pool.size === undefined)
      void (isWorthAsking ? surroundings.run({ work, onPool }, borrow) : borrow()).then(() => {
        if (state !== 'answered') stopAsking()
        pool.review()
      })
    })
}

function waitsForOuter(held: number): VarveError {
  const holders =
    held === 1
      ? 'its own outer transaction holds the only one'
      : `all ${held} of the pool are held by outer transactions that wait for their nested ones`
  return new VarveError(
    'lock-unavailable',
    `This nested transaction would wait for ever for a connection: ${holders}. Pass nested: 'savepoint' or 'join' to share the outer transaction, or start this one after that has ended.`,
  )
}
