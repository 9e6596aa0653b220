// Finds a transaction that waits for a connection which only its own outer transactions, or itself, could give back.
import { type Kysely, SqliteAdapter } from 'kysely'
import { VarveError } from 'varve'
import type { Borrow, Source } from '../run/backend.js'
import type { AnyTables } from '../sql/query.js'
import { runningWork, surroundings, type Work } from './surroundings.js'

const LOOK_MS = 25
/** How long all must stand still. The requests that queued behind one jam are apt to run into the next. */
const PATIENCE_MS = {
  /** An outer transaction may have started the nested one without awaiting it, and may yet move on. */
  outers: { first: 1000, again: LOOK_MS },
  /** A connection that Varve does not know of may yet come back. */
  unknownSize: { first: 4000, again: LOOK_MS },
  /** A statement may only be slow. */
  statements: { first: 10_000, again: 250 },
}

/** A store's dispatcher is one. */
interface Borrower {
  /** Another object whenever it has moved on. */
  readonly session: object
  readonly source: Pick<Source, 'routes'>
  readonly turns: { readonly isWorking: boolean }
}

interface Loan {
  readonly borrower: Borrower
}

interface Wait {
  readonly borrower: Borrower
  readonly around: readonly Work[]
  fail(error: VarveError): void
}

interface Jam {
  readonly wait: Wait
  /** They wait for nested work. */
  readonly outers: ReadonlySet<object>
  /** They hold a connection, and wait for a second. */
  readonly askingAgain: ReadonlySet<object>
}

/** What Varve has taken from one pool, and who waits for it. */
class PoolUse {
  readonly loans = new Set<Loan>()
  /** Only those of nested work, and of transactions over several databases, which may share a pool. */
  readonly waits = new Set<Wait>()
  /** All who have asked for a connection and not got it. */
  asking = 0
  #mostLoans = 0
  #isJammed = false
  #timer: ReturnType<typeof setTimeout> | undefined
  /** For how long no borrower has moved on. */
  #stillMs = 0

  constructor(public size: number | undefined) {}

  /** If the pool is empty: the last wait for which a connection is held, and all who hold one for a wait. */
  #jam(): Jam | undefined {
    if (this.waits.size === 0 || this.loans.size < (this.size ?? this.#mostLoans)) return undefined
    const borrowers = new Set<object>([...this.loans].map(({ borrower }) => borrower))
    const [outers, askingAgain] = [new Set<object>(), new Set<object>()]
    let last: Wait | undefined
    for (const wait of this.waits) {
      if (borrowers.has(wait.borrower)) askingAgain.add((last = wait).borrower)
      for (const { dispatcher, status } of wait.around) {
        if (status !== 'running' || !borrowers.has(dispatcher)) continue
        outers.add(dispatcher)
        last = wait
      }
    }
    return last && { wait: last, outers, askingAgain }
  }

  /** Call after each change. One more request in the queue changes nothing, and must not put off the verdict. */
  review(): void {
    this.#mostLoans = Math.max(this.#mostLoans, this.loans.size)
    this.#isJammed &&= this.asking > 0
    if (this.#jam() === undefined) {
      clearTimeout(this.#timer)
      this.#timer = undefined
      this.#stillMs = 0
    } else if (this.#timer === undefined) {
      const sessions = new Map([...this.loans].map((loan) => [loan, loan.borrower.session]))
      this.#timer = setTimeout(() => this.#judge(sessions), LOOK_MS)
    }
  }

  /** A borrower is still if it waits for nested work, or is in one statement, which may wait for an outer one's lock. */
  #judge(sessions: ReadonlyMap<Loan, object>): void {
    const [jam, loans] = [this.#jam(), [...this.loans]]
    const isStill = (loan: Loan): boolean =>
      loan.borrower.session === sessions.get(loan) &&
      loan.borrower.turns.isWorking !== jam?.outers.has(loan.borrower)
    this.#timer = undefined
    this.#stillMs = loans.every(isStill) ? this.#stillMs + LOOK_MS : 0
    const inStatements = loans.filter(
      ({ borrower }) => !jam?.outers.has(borrower) && !jam?.askingAgain.has(borrower),
    ).length
    const cause = inStatements > 0 ? 'statements' : this.size === undefined ? 'unknownSize' : 'outers'
    if (jam !== undefined && this.#stillMs >= PATIENCE_MS[cause][this.#isJammed ? 'again' : 'first']) {
      this.#isJammed = true
      this.#stillMs = 0
      this.waits.delete(jam.wait)
      jam.wait.fail(
        jam.askingAgain.has(jam.wait.borrower)
          ? waitsForItself(loans.length)
          : waitsForOuter(loans.length, inStatements),
      )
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
  // By name too, for the program whose `require` and `import` give two copies of Kysely.
  const isSqlite = adapter instanceof SqliteAdapter || adapter.constructor.name === 'SqliteAdapter'
  const hasOne = isSqlite || adapter.supportsMultipleConnections === false
  if (!uses.has(adapter)) uses.set(adapter, new PoolUse(hasOne ? 1 : undefined))
  return uses.get(adapter)!
}

export function borrowFor(borrowerOf: () => Borrower): Borrow {
  return (database, use) =>
    new Promise((resolve, reject) => {
      const loan = { borrower: borrowerOf() }
      const around = runningWork().filter(({ dispatcher }) => dispatcher !== loan.borrower)
      const mayJam = around.length > 0 || (loan.borrower.source.routes?.databases.length ?? 0) > 1
      let pool = useOf(database)
      let state: 'asking' | 'refused' | 'answered' = 'asking'
      const wait: Wait = { ...loan, around, fail: (error) => ((state = 'refused'), reject(error)) }
      const ask = (): void => {
        pool.asking++
        if (mayJam) pool.waits.add(wait)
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
        pool.size = size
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

function waitsForItself(held: number): VarveError {
  return new VarveError(
    'lock-unavailable',
    `This transaction would wait for ever for a second connection: two of its databases share a pool, and ${held === 1 ? 'it holds the only one' : `all ${held} are held by transactions that cannot go on`}. Give each Kysely instance in binds a pool of its own.`,
  )
}

function waitsForOuter(held: number, inStatements: number): VarveError {
  const borrowers =
    held === 1
      ? 'its own outer transaction holds the only one'
      : `all ${held} of the pool are held by outer transactions that wait for their nested ones${inStatements > 0 ? ', or by statements that seem to wait for the locks of those' : ''}`
  return new VarveError(
    'lock-unavailable',
    `This nested transaction would wait for ever for a connection: ${borrowers}. Pass nested: 'savepoint' or 'join' to share the outer transaction, or start this one after that has ended.`,
  )
}
