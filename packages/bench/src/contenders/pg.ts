import type { Pool, PoolClient } from 'pg'
import type { OpenContender } from '../contender.ts'
import { createPlainPool } from '../driver.ts'
import { byHand, oneByOne, type Statements } from './by-hand.ts'
import { statementsOf } from './pg-statements.ts'

const statementsOn = (client: Pool | PoolClient): Statements =>
  statementsOf(async (text, ...values) => (await client.query<never>(text, values)).rows)

/** The baseline: the bare driver, which waits for each statement. */
export const open: OpenContender = async (url) => {
  const pool = createPlainPool(url)
  return byHand({
    inOrder: oneByOne,
    read: (work) => work(statementsOn(pool)),
    close: () => pool.end(),
    async transaction(work) {
      const client = await pool.connect()
      try {
        await client.query('begin')
        const result = await work(statementsOn(client))
        await client.query('commit')
        return result
      } catch (error) {
        await client.query('rollback')
        throw error
      } finally {
        client.release()
      }
    },
  })
}
