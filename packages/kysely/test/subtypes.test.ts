import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  describeSchema,
  deserialize,
  entity,
  explain,
  type Handle,
  hasMany,
  hasOne,
  integer,
  invert,
  manyToMany,
  type NewData,
  plan,
  type Read,
  ref,
  serialize,
  subtype,
  text,
  timestamptz,
} from 'varve'
import { compareSchema, type Store, type Tables } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../test/support/database.js'
import type { Engine } from '../../../test/support/engines.js'
import { failureOf, refusal } from '../../../test/support/refusals.js'
import { replayed } from './dialects/replayed.js'

const id = integer().primaryKey()
const schema = defineSchema({
  Order: entity('orders', {
    id,
    payments: hasMany('Payment', { inverse: 'order' }),
    cards: hasMany('Card', { inverse: 'order', cascade: ['all', 'delete-orphan'] }),
  }),
  Payment: entity({
    id,
    kind: text(),
    amount: integer(),
    orderId: integer().nullable(),
    order: belongsTo('Order', { foreignKey: 'orderId' }),
  }),
  Card: subtype(
    'Payment',
    { kind: 'card' },
    {
      last4: text(),
      note: text(),
      tries: integer().default(1),
      token: text().nullable().hidden(),
      refunds: hasMany('Refund', { inverse: 'card', cascade: ['all'] }),
    },
  ),
  Transfer: subtype(
    'Payment',
    { kind: 'transfer' },
    {
      note: text().nullable(),
      bankId: integer(),
      bank: belongsTo('Bank', { foreignKey: 'bankId' }),
    },
    { unique: [{ columns: ['amount'] }] },
  ),
  Cash: subtype('Payment', { kind: 'cash' }, {}),
  Bank: entity({
    id,
    transfers: hasMany('Transfer', { inverse: 'bank' }),
    blocked: manyToMany('Card', { through: 'blocked', ownKey: 'bank_id', targetKey: 'card_id' }),
  }),
  Refund: entity({ id, cardId: integer(), card: belongsTo('Card', { foreignKey: 'cardId' }) }),
})
type S = typeof schema
const actions = createActions(schema)
const card = { id: 1, kind: 'card', amount: 5, orderId: 1, last4: '1234', note: 'a', tries: 1 } as const
const transfer = { id: 2, kind: 'transfer', amount: 5, orderId: 1, note: null, bankId: 1 } as const
const cash = { id: 3, kind: 'cash', amount: 5, orderId: 1 } as const

async function open(engine: Engine = 'sqlite') {
  const database = await testDatabase(schema, { engine })
  await database.db.transaction(schema, (store) =>
    store.add('Order', {
      id: 1,
      payments: [
        { id: 1, kind: 'card', amount: 5, last4: '1234', note: 'a', refunds: [{ id: 1 }] },
        { id: 2, kind: 'transfer', amount: 5, bank: { id: 1 } },
        { id: 3, kind: 'cash', amount: 5 },
      ],
    }),
  )
  const all = () => database.db.transaction(schema, (store) => store.find('Payment'))
  return { ...database, all }
}

describe('subtypes', () => {
  const session = sessionWith(
    schema,
    {
      Payment: [card, transfer],
      Cash: [cash],
      Refund: [{ id: 1, cardId: 1 }],
      Bank: [{ id: 1 }],
      Order: [{ id: 1 }],
    },
    { complete: true },
  )
  const [[visa], [wire], [refund], [order], [bank]] = [
    session.readAll('Card'),
    session.readAll('Transfer'),
    session.readAll('Refund'),
    session.readAll('Order'),
    session.readAll('Bank'),
  ]

  test('are read as a union that narrows', () => {
    const describePayment = (payment: Read<S, 'Payment', { bank: true }>) => {
      // @ts-expect-error: only a card has it
      void payment.last4
      if (payment.kind === 'card') return session.update(payment, { last4: '0' }).read(payment).last4
      return payment.kind === 'transfer' ? payment.bank.id : payment.amount
    }
    const payments = session.readAll('Payment', { bank: true })
    expect(payments).toEqual([card, { ...transfer, bank: { id: 1 } }, cash])
    expect(payments.map(describePayment)).toEqual(['0', 1, 5])
    expectTypeOf(visa!.note).toEqualTypeOf<string>()
    expectTypeOf(wire!.note).toEqualTypeOf<string | null>()
    expectTypeOf<keyof Tables<S>>().toEqualTypeOf<'orders' | 'payment' | 'bank' | 'refund' | 'blocked'>()
    expectTypeOf<Tables<S>['payment']['last4']>().toEqualTypeOf<string | null>()
    const handles: Handle<'Payment'>[] = [visa!, payments[1]!]
    expect(session.update(payments[0]!, { amount: 6 }).delete(handles[1]!).dirty).toEqual(['Payment#1'])
    expect([
      session.readAll('Payment')[0] === visa,
      session.lookUp('Card', 1),
      session.lookUp('Card', 2),
    ]).toEqual([true, 'Payment#1', undefined])
  })

  test('each take their own data', () => {
    const named = ref('Card', 'new')
    const data: NewData<S, 'Payment'> = { id: 5, kind: 'transfer', amount: 1, bank: bank! }
    const next = session
      .add(named, { id: 4, amount: 1, last4: '1', note: '' })
      .add('Payment', data)
      .link(order!, 'payments', named)
    expect(deserialize(schema, serialize(next)).read(named)).toEqual({
      ...card,
      id: 4,
      amount: 1,
      last4: '1',
      note: '',
    })
    expect(explain(plan(next), { values: true })).toMatch(/kind = "transfer".*tries = null/)
    const faults = {
      // @ts-expect-error: no subtype is named
      'missing-value kind': () => session.add('Payment', { id: 4, amount: 1 }),
      // @ts-expect-error: a card needs last4
      'missing-value last4': () => session.add('Payment', { id: 4, kind: 'card', amount: 1, note: '' }),
      // @ts-expect-error: a card needs a note
      'missing-value note': () => session.add('Card', { id: 4, amount: 1, last4: '1' }),
      // @ts-expect-error: there is no such subtype
      'invalid-value kind': () => session.add('Payment', { id: 4, kind: 'cheque', amount: 1 }),
      'unknown-attribute last4': () =>
        // @ts-expect-error: cash has no last4
        session.merge('Payment', { id: 4, kind: 'cash', amount: 1, last4: '1' }),
      // @ts-expect-error: a card has no bank
      'unknown-attribute bank': () => session.update(visa!, { bank: bank! }),
      // @ts-expect-error: the subtype cannot change
      'invalid-value kind 2': () => session.update(visa!, { kind: 'cash' }),
      // @ts-expect-error: a card's note is required
      'invalid-value note': () => session.update(visa!, { note: null }),
      // @ts-expect-error: a transfer is no card
      'invalid-value card': () => session.link(refund!, 'card', wire!),
      // @ts-expect-error: a transfer is no card
      'invalid-value blocked': () => session.update(bank!, { blocked: [wire!] }),
      // @ts-expect-error: a card has no bank
      'unknown-attribute bank 2': () => session.readAll('Card', { bank: true }),
      'invalid-value card 2': () => plan(session.update(refund!, { cardId: 2 })),
      'not-null-violation bankId': () => plan(session.add('Transfer', { id: 4, amount: 1 })),
      'merge-conflict kind': () => session.merge('Payment', { id: 1, kind: 'cash' }),
      'merge-conflict kind 2': () => session.merge('Card', { id: 2 }),
    }
    for (const [expected, edit] of Object.entries(faults)) {
      const { code, attribute } = refusal(edit)
      expect(`${code} ${attribute}`, expected).toBe(expected.replace(/ \d$/, ''))
    }
  })

  test('are picked by a merge from outside only where allow has the discriminator', () => {
    const body: unknown = { id: 4, kind: 'cash', amount: 1 }
    expect(refusal(() => session.merge('Payment', body, { allow: { amount: true } })).code).toBe(
      'not-allowed',
    )
    for (const next of [
      session.merge('Payment', body, { allow: { kind: true, amount: true } }),
      session.merge('Cash', body, { allow: { amount: true } }),
    ])
      expect(next.readAll('Cash')).toHaveLength(2)
    const cleared = session.merge(order!, { cards: [] } as unknown, { allow: { cards: true } })
    expect([cleared.deleted, cleared.read(order!, { payments: true }).payments]).toEqual([
      ['Payment#1', 'Refund#1'],
      [transfer, cash],
    ])
  })

  test('are described with their base, and made up to fit', () => {
    expect(describeSchema(schema).entities[1]).toMatchObject({
      discriminator: 'kind',
      subtypes: [
        { name: 'Card', value: 'card' },
        { attributes: ['note', 'bankId', 'bank'] },
        { name: 'Cash' },
      ],
    })
    const filled = sessionWith(schema, { Refund: [{}], Transfer: [{}] }, { complete: true, fill: true })
    expect(filled.readAll('Refund', { card: true })[0]!.card).toMatchObject({ kind: 'card', tries: 1 })
  })

  test.each<[string, object]>([
    ['there is no entity', { B: subtype('Nothing', { kind: 'b' }, {}) }],
    ['only one level', { B: subtype('A', { kind: 'b' }, {}), C: subtype('B', { kind: 'c' }, {}) }],
    ['told apart by kind', { B: subtype('A', { kind: 'b' }, {}), C: subtype('A', { up: 1 }, {}) }],
    ['has the same kind', { B: subtype('A', { kind: 'b' }, {}), C: subtype('A', { kind: 'b' }, {}) }],
    ['does not fit', { B: subtype('A', { kind: 1 }, {}) }],
    ['a discriminator is', { B: subtype('A', { up: 1 }, {}) }],
    ['Declare it once', { B: subtype('A', { kind: 'b' }, { up: integer() }) }],
    [
      'declares it otherwise',
      { B: subtype('A', { kind: 'b' }, { x: text() }), C: subtype('A', { kind: 'c' }, { x: integer() }) },
    ],
    ['hold for all rows', { B: subtype('A', { kind: 'b' }, { x: integer().version() }) }],
    [
      'declare the relation there',
      { B: subtype('A', { kind: 'b' }, { parent: belongsTo('A', { foreignKey: 'up' }) }) },
    ],
    [
      'Use hasMany',
      { B: subtype('A', { kind: 'b' }, {}), C: entity({ id, b: hasOne('B', { foreignKey: 'up' }) }) },
    ],
    [
      'Make them agree',
      {
        B: subtype('A', { kind: 'b' }, { cs: hasMany('C', { inverse: 'a' }) }),
        C: entity({ id, a: belongsTo('A', { foreignKey: 'id' }) }),
      },
    ],
  ])('are refused: %s', (message, entities) => {
    const A = entity({ id, kind: text(), up: integer().nullable() })
    expect(refusal(() => defineSchema({ A, ...entities }))).toMatchObject({
      code: 'invalid-schema',
      message: expect.stringContaining(message),
    })
  })
})

describe.each(availableEngines().filter((engine) => engine !== 'pglite'))('subtypes on %s', (engine) => {
  test('are queried together or alone, and one row is one object', async () => {
    const { db, kysely } = await open(engine)
    if (engine === 'postgres') expect(await compareSchema(kysely, schema)).toEqual([])
    await replayed(schema, db, (database) =>
      database.transaction(schema, async (store) => {
        expect([await store.get('Card', 2), await store.count('Cash')]).toEqual([undefined, 1])
        const [visa] = await store.find('Card', { where: { amount: 5 } })
        const payments = await store.find('Payment')
        expect([payments, payments[0] === visa]).toEqual([[card, transfer, cash], true])
        expect([await store.get('Cash', 1), await store.track('Cash', payments)]).toEqual([undefined, [cash]])
        const [first] = await store.find('Payment', { orderBy: [['last4', 'desc']], limit: 1 })
        expect(await store.find('Payment', { orderBy: [['last4', 'desc']], after: first })).toHaveLength(2)
        const order = await store.findOneOrThrow('Order', {
          where: { cards: visa! },
          include: {
            cards: { token: true, $values: (_, row) => ({ refunded: row.refunds.count() }) },
            payments: { bank: { $values: (_, row) => ({ used: row.transfers.count() }) }, refunds: true },
            $values: (_, row) => ({ cardCount: row.cards.count() }),
          },
        })
        expect(order).toEqual({
          id: 1,
          cardCount: 1,
          cards: [{ ...card, token: null, refunded: 1 }],
          payments: [
            { ...card, refunds: [{ id: 1, cardId: 1 }] },
            { ...transfer, bank: { id: 1, used: 1 } },
            cash,
          ],
        })
      }),
    )
  })

  test('keep their required columns and unique constraints to their own rows', async () => {
    const { db, query } = await open(engine)
    await db.transaction(schema, (store) => store.add('Cash', { id: 4, amount: 5 }))
    expect(
      (
        await failureOf(
          db.transaction(schema, (store) => store.add('Transfer', { id: 5, amount: 5, bankId: 1 })),
        )
      ).code,
    ).toBe('unique-violation')
    await expect(query('update payment set last4 = null')).rejects.toThrow(/check|constraint/i)
    const failure = await failureOf(
      db.transaction(schema, async (store) => store.delete(await store.getOrThrow('Bank', 1))),
    )
    expect(failure).toMatchObject({ code: 'not-null-violation', attribute: 'bankId' })
  })

  test('are upserted only onto rows of their own', async () => {
    const { db, all } = await open(engine)
    await replayed(schema, db, (database) =>
      database.transaction(schema, (store) =>
        store
          .upsertAll('Payment', [
            { id: 1, kind: 'card', amount: 7, last4: '7', note: 'a' },
            { id: 3, kind: 'cash', amount: 8 },
            { id: 4, kind: 'card', amount: 9, last4: '9', note: '' },
          ])
          .then(() => undefined),
      ),
    )
    expect(await all()).toMatchObject([{ amount: 7, last4: '7' }, transfer, { amount: 8 }, { kind: 'card' }])
    const failure = await failureOf(
      db.transaction(schema, (store) => store.upsert('Cash', { id: 2, amount: 1 })),
    )
    expect(failure.code).toBe('unique-violation')
  })

  test('each follow their own cascade, loaded or not', async () => {
    const { db, all } = await open(engine)
    await db.transaction(schema, async (store) => store.delete(await store.getOrThrow('Order', 1)))
    expect(await all()).toEqual([transfer, cash].map((row) => ({ ...row, orderId: null })))
    expect(await db.transaction(schema, (store) => store.count('Refund'))).toBe(0)
  })
})

describe('subtypes in a database', () => {
  test('are picked by a merge from the data, the row or the relation', async () => {
    const { db, all } = await open()
    await db.transaction(schema, async (store) => {
      await store.merge('Order', {
        id: 1,
        cards: [
          { id: 1, last4: '9' },
          { id: 4, amount: 1, last4: '4', note: '' },
        ],
      })
      await store.mergeAll('Payment', [
        { id: 2, note: 'b' },
        { id: 5, kind: 'cash', amount: 2 },
      ])
      await store.merge('Transfer', { amount: 5, note: 'c' }, { by: { Transfer: 'amount' } })
    })
    expect(await all()).toMatchObject([
      { last4: '9' },
      { note: 'c', orderId: 1 },
      cash,
      { kind: 'card', orderId: 1 },
      { kind: 'cash' },
    ])
  })

  test('are checked as the target of a bare foreign key', async () => {
    const { db, query } = await open()
    const refund = (cardId: number) =>
      db.transaction(schema, (store) => store.add('Refund', { id: 10 + cardId, cardId }))
    await refund(1)
    expect((await failureOf(refund(2))).message).toBe(
      'Refund 12.card takes a Card, but Payment 2 is a Transfer.',
    )
    expect((await failureOf(refund(9))).code).toBe('foreign-key-violation')
    await query('update refund set card_id = 3')
    expect(
      (await failureOf(db.transaction(schema, (store) => store.find('Refund', { include: { card: true } }))))
        .message,
    ).toContain('is a Cash')
  })

  test('are deleted softly and restored by their own cascade, within a scope', async () => {
    const common = { id, tenant: integer(), deletedAt: timestamptz().nullable() }
    const options = { scope: ['tenant'], softDelete: 'deletedAt' } as const
    const pets = defineSchema({
      Owner: entity(
        { ...common, dogs: hasMany('Dog', { foreignKey: 'ownerId', cascade: ['all'] }) },
        options,
      ),
      Pet: entity({ ...common, legs: integer(), ownerId: integer().nullable() }, options),
      Dog: subtype('Pet', { legs: 4 }, {}),
      Hen: subtype('Pet', { legs: 2 }, {}),
    })
    const { db } = await testDatabase(pets, { engine: 'sqlite' })
    const inTenant = <T>(tenant: number, work: (store: Store<typeof pets>) => Promise<T>) =>
      db.transaction(createSession(pets, { scope: { tenant } }), work)
    const ids = (tenant: number, name: 'Pet' | 'Dog') =>
      inTenant(tenant, async (store) => (await store.find(name)).map(({ id }) => id))
    await inTenant(2, (store) => store.add('Dog', { id: 9 }))
    await inTenant(1, async (store) => {
      await store.add('Owner', { id: 1, dogs: [{ id: 1 }] })
      await store.add('Hen', { id: 2, ownerId: 1 })
    })
    await inTenant(1, async (store) => store.delete(await store.getOrThrow('Owner', 1)))
    expect([await ids(1, 'Pet'), await ids(1, 'Dog'), await ids(2, 'Dog')]).toEqual([[2], [], [9]])
    await inTenant(1, async (store) =>
      store.restore(await store.getOrThrow('Owner', 1, { withDeleted: true })),
    )
    expect(await ids(1, 'Pet')).toEqual([1, 2])
  })

  test('refuse a row of no subtype', async () => {
    const { db, query, all } = await open()
    await query("update payment set kind = 'cheque' where id = 3")
    expect(await failureOf(all())).toMatchObject({
      code: 'schema-mismatch',
      key: [3],
      message: expect.stringContaining('kind "cheque"'),
    })
    expect(await db.transaction(schema, (store) => store.find('Card'))).toEqual([card])
  })

  test('are in a change set that can be taken back', async () => {
    const { db, all } = await open()
    const [session, [, wire, coins]] = await db.find(createSession(schema, { trackChanges: true }), 'Payment')
    const edited = session.deleteAll([wire!, coins!]).add('Card', { id: 4, amount: 1, last4: '4', note: '' })
    const changes = changesOf(await db.commit(edited))
    expect(changes.rows.map(({ before }) => before)).toEqual([transfer, cash, null])
    await db.transaction(schema, (store) => store.dispatch(actions.applyChanges(invert(changes))))
    expect(await all()).toEqual([card, transfer, cash])
  })
})
