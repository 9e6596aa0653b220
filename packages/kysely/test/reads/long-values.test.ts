import { belongsTo, createSession, defineSchema, entity, integer, numeric, text } from 'varve'
import type { Where } from 'varve/kysely'
import { expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { ids } from './blog.js'

const schema = defineSchema({
  Account: entity({
    id: integer().primaryKey(),
    balance: numeric().nullable(),
    cap: numeric().nullable(),
    note: text().nullable(),
    parentId: integer().nullable(),
    parent: belongsTo('Account', { foreignKey: 'parentId' }),
  }),
})

test('SQLite compares and sorts numerics exactly', async () => {
  const positive = [
    '0.00000001',
    '0.1',
    '0.10000000000000000001',
    '0.10000000000000000002',
    '9.5',
    '10',
    '100',
  ]
  positive.push('9007199254740993', '9007199254740993.5', `1${'0'.repeat(30)}`, `1${'0'.repeat(29)}1`)
  const rising = [...positive.map((each) => `-${each}`).reverse(), '0', ...positive]
  const rows = rising.map((balance, at) => ({ id: 100 - at, balance, cap: '0.10000000000000000001' }))
  const { db } = await testDatabase(schema, { engine: 'sqlite' })
  await db.commit(createSession(schema).addAll('Account', [...rows, { id: 1 }]))
  const store = db.open(schema)
  const find = async (where: Where<typeof schema, 'Account'>) =>
    ids(await store.find('Account', { where, orderBy: 'balance' }))
  expect(await find({})).toEqual([1, ...ids(rows)])
  for (const [at, { id, balance }] of rows.entries()) {
    const later = ids(rows.slice(at + 1))
    expect(await find((eb, a) => eb(a.balance, '>', balance))).toEqual(later)
    expect(ids(await store.find('Account', { orderBy: 'balance', after: { id } }))).toEqual(later)
  }
  expect(await find((eb, a) => eb(a.balance, '>', a.cap))).toEqual(ids(rows.slice(-8)))
  expect(await find((eb, a) => eb(eb(a.balance, '+', '1'), '>', '10'))).toEqual(ids(rows.slice(-7)))
  expect(await find((eb, a) => eb(eb.fn.coalesce(a.balance, a.cap), 'in', ['9.5']))).toEqual([
    rows.at(-7)!.id,
  ])
})

test('SQLite pages through doubles that another program stored in a numeric', async () => {
  const { db, query } = await testDatabase(schema, { engine: 'sqlite' })
  await query(
    'insert into account (id, balance) values (1, 40019.047665222904), (2, 1586351343.9349174), (3, 1586351343.9349174)',
  )
  const store = db.open(schema)
  const after = async (id: number) => ids(await store.find('Account', { orderBy: 'balance', after: { id } }))
  expect([await after(1), await after(2), await after(3)]).toEqual([[2, 3], [3], []])
})

test.runIf(availableEngines().includes('mysql'))(
  "MySQL starts no page after a parent's long text",
  async () => {
    const { db } = await testDatabase(schema, { engine: 'mysql' })
    const parents = [
      { id: 1, note: 'a' },
      { id: 2, note: 'x'.repeat(2000) },
    ]
    await db.commit(
      createSession(schema).addAll('Account', [...parents, { id: 3, parentId: 1 }, { id: 4, parentId: 2 }]),
    )
    const store = db.open(schema)
    const after = (id: number) => store.find('Account', { orderBy: 'parent.note', after: { id } })
    expect(ids(await after(3))).toEqual([4])
    expect((await failureOf(after(4))).code).toBe('unsupported')
    await store.close()
  },
)
