import {
  belongsTo,
  boolean,
  createSession,
  defineSchema,
  describeSchema,
  entity,
  enumeration,
  hasMany,
  integer,
  plan,
  text,
  timestamptz,
} from 'varve'
import { compareSchema } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'

const id = integer().primaryKey()
const ODD = "it's \\ ? $1"

const schema = defineSchema({
  User: entity(
    'person',
    {
      id,
      email: text(),
      name: text().nullable(),
      leftAt: timestamptz().nullable(),
      carts: hasMany('Cart', { inverse: 'user' }),
    },
    { unique: [{ columns: ['email'], where: { leftAt: null }, ignoreCase: true }] },
  ),
  Cart: entity(
    {
      id,
      userId: integer(),
      status: enumeration(['open', ODD, 'paid']),
      isGift: boolean().default(false),
      user: belongsTo('User', { foreignKey: 'userId' }),
    },
    { unique: [{ columns: ['userId'], where: { status: ['open', ODD], isGift: { not: true } } }] },
  ),
  Folder: entity(
    {
      id,
      name: text(),
      parentId: integer().nullable(),
      parent: belongsTo('Folder', { foreignKey: 'parentId', onDelete: 'set null' }),
    },
    { unique: [{ columns: ['name'], where: { parentId: null }, name: 'root_names' }] },
  ),
})
const LEFT = '2020-01-01T00:00:00Z'

describe.each(availableEngines())('unique indexes on %s', (engine) => {
  async function open() {
    const database = await testDatabase(schema, { engine })
    await database.db.transaction(schema, (store) =>
      store.addAll('User', [
        { id: 1, email: 'ada@x', leftAt: LEFT },
        {
          id: 2,
          email: 'Ada@x',
          carts: [
            { id: 1, status: 'paid' },
            { id: 2, status: ODD },
            { id: 3, status: 'open', isGift: true },
          ],
        },
        { id: 3, email: 'bob@x', leftAt: LEFT },
      ]),
    )
    return database
  }

  test('hold for the rows that they cover, order writes, and name the attribute', async () => {
    const { db } = await open()
    const violation = (name: string, row: object) =>
      failureOf(db.transaction(schema, (store) => store.add(name as never, row as never)))
    expect(await violation('User', { id: 9, email: 'ADA@X' })).toMatchObject({
      code: 'unique-violation',
      entity: 'User',
      attribute: 'email',
      constraint: 'person_email_idx',
    })
    expect(await violation('Cart', { id: 9, userId: 2, status: 'open' })).toMatchObject({
      entity: 'Cart',
      attribute: 'userId',
    })
    // In key order each of these would take a value that is still held.
    await db.transaction(schema, async (store) => {
      const [users, carts] = [await store.find('User'), await store.find('Cart')]
      await store.update(users[0]!, { leftAt: null })
      await store.update(users[1]!, { leftAt: LEFT })
      await store.update(carts[0]!, { status: 'open' })
      await store.update(carts[1]!, { status: 'paid' })
    })
    const live = await db.transaction(schema, (store) => store.find('User', { where: { leftAt: null } }))
    expect(live.map(({ id }) => id)).toEqual([1])

    await db.transaction(schema, (store) =>
      store.addAll('Folder', [
        { id: 1, name: 'a' },
        { id: 2, name: 'b' },
        { id: 3, name: 'a', parentId: 2 },
      ]),
    )
    const exposed = db.transaction(schema, async (store) => store.delete(await store.getOrThrow('Folder', 2)))
    expect((await failureOf(exposed)).code).toMatch(/violation|database-error/)
  })

  test('are what a merge matches by, also in a replay', async () => {
    const { db } = await open()
    const seen = await replayed(schema, db, (db) =>
      db.transaction(schema, async (store) => {
        const by = { User: 'email', Cart: 'userId' } as const
        await store.merge('User', { email: 'ADA@X', name: 'Ada' }, { by })
        await store.mergeAll(
          'User',
          [{ id: 4, email: 'BOB@x' }, { email: 'bob@X', name: 'Bob' }, { email: 'ada@X' }],
          { by },
        )
        await store.merge('User', { id: 5, email: 'ada@x', leftAt: LEFT }, { by })
        await store.merge('Cart', { userId: 2, status: 'open' }, { by })
        await store.merge('Cart', { id: 4, userId: 2, status: 'paid' }, { by })
        const [users, carts] = [await store.find('User'), await store.find('Cart')]
        return [
          users.map(({ id, email, name }) => `${id} ${email} ${name}`),
          carts.map(({ status }) => status),
        ]
      }),
    )
    expect(seen).toEqual([
      ['1 ada@x null', '2 ada@X Ada', '3 bob@x null', '4 BOB@x Bob', '5 ada@x null'],
      ['paid', 'open', 'open', 'paid'],
    ])
  })
})

test('a row that an edit has taken out of the index is not matched', () => {
  const given = sessionWith(
    schema,
    {
      User: [
        { id: 1, email: 'a' },
        { id: 2, email: 'a', leftAt: LEFT },
      ],
    },
    { complete: true },
  )
  const by = { User: 'email' } as const
  expect(plan(given.merge('User', { email: 'a', name: 'A' }, { by })).steps).toMatchObject([
    { rows: [{ key: [1] }] },
  ])
  const left = given.update(given.lookUp('User', 1)!, { leftAt: LEFT })
  expect(plan(left.merge('User', { id: 3, email: 'a' }, { by })).steps.map(({ kind }) => kind)).toEqual([
    'update',
    'insert',
  ])
})

test('a long chain of new rows does not pass through a NULL that the index covers', () => {
  const tree = defineSchema({
    Node: entity(
      {
        id: id.generated(),
        name: text(),
        parentId: integer().nullable(),
        parent: belongsTo('Node', { foreignKey: 'parentId' }),
      },
      { unique: [{ columns: ['name'], where: { parentId: null } }] },
    ),
  })
  const chain = Array.from({ length: 40 }).reduce<object>((parent) => ({ name: 'a', parent }), { name: 'a' })
  const { steps } = plan(createSession(tree).add('Node', chain as never))
  expect(steps.filter(({ kind }) => kind !== 'insert')).toEqual([])
})

test('compareSchema finds an index that only one side has', async () => {
  const { kysely, query } = await testDatabase(schema)
  expect(await compareSchema(kysely, schema)).toEqual([])
  await query(
    'drop index root_names; create unique index other on folder (lower(name)) where parent_id is null',
  )
  expect(
    (await compareSchema(kysely, schema)).map(({ code, constraint }) => `${code} ${constraint}`),
  ).toEqual(['unique-mismatch other', 'unique-mismatch root_names'])
})

test('describeSchema shows them, and defineSchema refuses what no index can say', () => {
  expect(describeSchema(schema).entities[0]!.unique).toEqual([
    {
      name: 'person_email_idx',
      columns: ['email'],
      where: [{ attribute: 'leftAt', values: [null], negated: false }],
      ignoreCase: ['email'],
    },
  ])
  const fields = { id, n: integer(), at: timestamptz().nullable() }
  const messageFor = (options: object) =>
    refusal(() => defineSchema({ A: entity(fields, { unique: [{ columns: ['n'], ...options }] }) })).message
  expect(messageFor({ ignoreCase: true })).toContain('text columns')
  expect(messageFor({ where: { att: null } })).toContain("'att'")
  expect(messageFor({ where: { n: null } })).toContain('not nullable')
  expect(messageFor({ where: { n: 'x' } })).toContain('does not fit')
  expect(messageFor({ where: { n: undefined } })).toContain('takes a string')
  expect(messageFor({ where: { n: [] } })).toContain('no values')
  expect(messageFor({ where: { at: LEFT } })).toContain('only by null')
  expect(messageFor({ where: { at: null }, deferrable: true })).toContain('deferrable')
})
