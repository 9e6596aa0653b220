// The work of the stress run: transfers between versioned accounts, each with a row that records it.
import { randomInt } from 'node:crypto'
import { createActions, createSession, defineSchema, entity, integer, VarveError } from 'varve'
import type { Database, Store } from 'varve/kysely'

export const schema = defineSchema({
  Account: entity('account', {
    id: integer().primaryKey(),
    balance: integer(),
    version: integer().version(),
  }),
  // The number has no unique constraint, so that the database would not hide a transfer that is written twice.
  Transfer: entity('transfer', {
    id: integer().primaryKey().generated(),
    number: integer(),
    payer: integer(),
    payee: integer(),
    amount: integer(),
  }),
  Line: entity('line', { id: integer().primaryKey().generated(), number: integer(), place: integer() }),
})

export const ACCOUNTS = 50
export const OPENING_BALANCE = 10_000

export interface Transfer {
  readonly number: number
  readonly payer: number
  readonly payee: number
  readonly amount: number
}

/** What the caller of a transfer was told. */
export type Outcome = 'acknowledged' | 'refused' | 'unknown'

const actions = createActions(schema)
const MOST_CONFLICTS = 20

export function randomTransfer(number: number): Transfer {
  const payer = randomInt(ACCOUNTS)
  return { number, payer, payee: (payer + randomInt(1, ACCOUNTS)) % ACCOUNTS, amount: randomInt(1, 100) }
}

export async function openAccounts(db: Database): Promise<void> {
  const accounts = Array.from({ length: ACCOUNTS }, (_, id) => ({ id, balance: OPENING_BALANCE }))
  await db.commit(createSession(schema).addAll('Account', accounts))
}

interface AttemptOptions {
  /** Without them, a deadlock is a fault. */
  readonly retries?: number
  onAttempt?(): void
  onConflict(): void
  more?(store: Store<typeof schema>): Promise<void>
}

/** Tries again after a conflict of versions. Any error that a lost connection does not explain is thrown. */
export async function attempt(db: Database, transfer: Transfer, options: AttemptOptions): Promise<Outcome> {
  const { retries = 0 } = options
  const { payer, payee, amount } = transfer
  for (let conflicts = 0; conflicts < MOST_CONFLICTS; conflicts++) {
    try {
      await db.transaction(
        schema,
        async (store) => {
          options.onAttempt?.()
          for (const account of await store.find('Account', {
            where: (eb) => eb('id', 'in', [payer, payee]),
          })) {
            const balance = account.balance + (account.id === payer ? -amount : amount)
            await store.dispatch(actions.update(account, { balance }))
          }
          await store.dispatch(actions.add('Transfer', transfer))
          await options.more?.(store)
        },
        { retries },
      )
      return 'acknowledged'
    } catch (error) {
      const code = error instanceof VarveError ? error.code : undefined
      if (code === 'outcome-unknown') return 'unknown'
      // A node of a cluster may end a transaction unasked. The audit holds each refusal to its word.
      const isEndedByCluster = retries > 0 && (code === 'deadlock' || code === 'transaction-failed')
      if (code === 'connection-lost' || isEndedByCluster) return 'refused'
      if (code !== 'stale-data') throw error
      options.onConflict()
    }
  }
  return 'refused'
}
