// Holds what the database has against what the callers were told. It reads with plain SQL, not with Varve.
import { ACCOUNTS, OPENING_BALANCE, type Outcome, type Transfer } from './bank.js'

export type Select = <Row>(sql: string) => Promise<Row[]>

export interface Audit {
  readonly total: number
  /** How many of the transfers with an unknown outcome are there. */
  readonly unknownPresent: number
  readonly faults: readonly string[]
}

const MOST_FAULTS_SHOWN = 20
const ALLOWED_COPIES: Record<Outcome, readonly number[]> = {
  acknowledged: [1],
  refused: [0],
  unknown: [0, 1],
}

export async function audit(
  select: Select,
  transfers: readonly Transfer[],
  outcomes: readonly Outcome[],
): Promise<Audit> {
  const stored = await select<Transfer>('select number, payer, payee, amount from transfer')
  const accounts = await select<{ id: number; balance: number; version: number }>(
    'select id, balance, version from account',
  )
  const faults: string[] = []
  const copies = transfers.map(() => 0)
  const expected = Array.from({ length: ACCOUNTS }, () => ({ balance: OPENING_BALANCE, version: 1 }))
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
  if (total !== ACCOUNTS * OPENING_BALANCE) faults.push(`The total has changed to ${total}.`)
  const unknownPresent = stored.filter(({ number }) => outcomes[number] === 'unknown').length
  return { total, unknownPresent, faults }
}

/** Prints what became of a run, and returns whether it has passed. */
export function report(
  title: string,
  { total, unknownPresent, faults: found }: Audit,
  outcomes: readonly Outcome[],
  seconds: number,
  details: string,
): boolean {
  const count = (outcome: Outcome): number => outcomes.filter((each) => each === outcome).length
  const faults = [...found]
  if (count('acknowledged') < outcomes.length / 2) faults.push('Most transfers did not go through.')
  for (const fault of faults.slice(0, MOST_FAULTS_SHOWN)) console.log(fault)
  console.log(
    `${title}: ${outcomes.length} transfers in ${seconds.toFixed(1)} s: ${count('acknowledged')} acknowledged, ${count('refused')} refused, ` +
      `${count('unknown')} unknown (${unknownPresent} present); ${details}; total ${total}; ${faults.length} faults`,
  )
  return faults.length === 0
}
