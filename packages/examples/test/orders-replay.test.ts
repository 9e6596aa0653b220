import { PGlite } from '@electric-sql/pglite'
import { Kysely } from 'kysely'
import { expect, it } from 'vitest'
import { connect, createTables, pgliteDialect } from 'varve/kysely'
import { fixtureDatabase } from 'varve/testing'
import { schema } from '../src/orders/schema.js'
import { createOrder, deleteOrder, getOrder, updateOrder } from '../src/orders/service.js'

it('replays the life of an order with no database', async (context) => {
  const db = await fixtureDatabase(context, new URL('fixtures/touched-order.json', import.meta.url), {
    schema,
    // Called only to record or to verify.
    async database() {
      const kysely = new Kysely({ dialect: pgliteDialect(new PGlite()) })
      context.onTestFinished(() => kysely.destroy())
      await createTables(kysely, schema)
      return connect(kysely)
    },
  })

  const ink = { sku: 'ink', quantity: 2, unitPrice: '1.50' }
  const { id, lines } = await createOrder(db, { customer: 'Ada', lines: [ink] })
  const edit = { version: 1, lines: [{ id: lines[0]?.id, quantity: 3 }] }
  expect(await updateOrder(db, id, edit)).toMatchObject({ total: '4.50', version: 2 })
  await expect(updateOrder(db, id, edit)).rejects.toMatchObject({ code: 'stale-data' })
  expect(await deleteOrder(db, id, 2)).toBe(true)
  expect(await getOrder(db, id)).toBeUndefined()
})
