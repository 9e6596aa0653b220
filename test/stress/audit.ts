// Holds what the database has against what the callers were told. It reads with plain SQL, not with Varve.
import type pg from 'pg'
import { OPENING_BALANCE, type Outcome, type Transfer } from './bank.js'

export interface Audit {
  readonly total: number
  /** How many of the transfers with an unknown outcome are there. */
  readonly unknownPresent: number
  readonly faults: readonly string[]
}

const ALLOWED_COPIES: Record<Outcome, readonly number[]> = {
  acknowledged: [1],
  refused: [0],
  unknown: [0, 1],
}

export async function audit(
  client: pg.Client,
  accountCount: number,
  transfers: readonly Transfer[],
  outcomes: readonly Outcome[],
): Promise<Audit> {
  const { rows: stored } = await client.query<Transfer>('select number, payer, payee, amount from transfer')
  const { rows: accounts } = await client.query<{ id: number; balance: number; version: number }>(
    'select id, balance, version from account',
  )
  const faults: string[] = []
  const copies = transfers.map(() => 0)
  const expected = Array.from({ length: accountCount }, () => ({ balance: OPENING_BALANCE, version: 1 }))
  for (const row of stored) {
    const { number, payer, payee, amount } = transfers[row.number]!
    if (row.payer !== payer || row.payee !== payee || row.amount !== amount)
      faults.push(`Transfer ${number} is stored with other values.`)
    copies[number]!++
    expected[payer]!.balance -= amount
    expected[payee]!.balance += amount
    for (const id of [payer, payee]) expected[id]!.version++
  }
  for (const { number } of transfers) {
    if (!ALLOWED_COPIES[outcomes[number]!].includes(copies[number]!))
      faults.push(`Transfer ${number} was ${outcomes[number]}, and is there ${copies[number]} times.`)
  }
  // This shows that each transfer is whole: no row without its two balances, and no balance without its row.
  for (const { id, balance, version } of accounts) {
    if (balance !== expected[id]!.balance || version !== expected[id]!.version)
      faults.push(
        `Account ${id} has ${balance} at version ${version}, but its transfers give ${JSON.stringify(expected[id])}.`,
      )
  }
  const total = accounts.reduce((sum, { balance }) => sum + balance, 0)
  if (total !== accountCount * OPENING_BALANCE) faults.push(`The total has changed to ${total}.`)
  const unknownPresent = stored.filter(({ number }) => outcomes[number] === 'unknown').length
  return { total, unknownPresent, faults }
}
