import type { PoolClient } from 'pg'
import type { OpenContender } from '../contender.ts'
import { createPlainPool } from '../driver.ts'
import { byHand, type Statements } from './by-hand.ts'
import { statementsOf } from './pg-statements.ts'

/**
 * The limit: the statements of plain pg, prepared, and sent together wherever none needs the result of another. COMMIT
 * waits for the writes, as it must where their row counts matter.
 */
export const open: OpenContender = async (url) => {
  const pool = createPlainPool(url, { pipeline: true })
  const names = new Map<string, string>()

  const statementsOn = (client: PoolClient): Statements =>
    statementsOf(async (text, ...values) => {
      if (!names.has(text)) names.set(text, `s${names.size}`)
      return (await client.query<never>({ name: names.get(text), text, values })).rows
    })

  async function withClient<T>(work: (client: PoolClient) => Promise<T>): Promise<T> {
    const client = await pool.connect()
    try {
      return await work(client)
    } finally {
      client.release()
    }
  }

  return byHand({
    inOrder: (...statements) => Promise.all(statements.map((send) => send())) as never,
    read: (work) => withClient((client) => work(statementsOn(client))),
    close: () => pool.end(),
    transaction: (work) =>
      withClient(async (client) => {
        try {
          const [, result] = await Promise.all([client.query('begin'), work(statementsOn(client))])
          await client.query('commit')
          return result
        } catch (error) {
          await client.query('rollback')
          throw error
        }
      }),
  })
}
