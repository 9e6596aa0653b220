import { type Kysely, sql } from 'kysely'
import { belongsTo, createSession, defineSchema, entity, hasMany, integer, text } from 'varve'
import { connect } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { findProgram } from '../../../../test/support/host.js'
import { startPgBouncer } from '../../../../test/support/pgbouncer.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { kyselyOn } from './intercept.js'
import { actions, column, empty, library, schema, verbs } from './library.js'

describe('entities bound to different databases', () => {
  const shop = defineSchema({
    Customer: entity('customer', {
      id: integer().primaryKey().generated(),
      name: text(),
      orders: hasMany('Order', { inverse: 'customer', cascade: ['all'] }),
    }),
    Order: entity('order', {
      id: integer().primaryKey().generated(),
      customerId: integer(),
      customer: belongsTo('Customer', { foreignKey: 'customerId' }),
      notes: hasMany('Note', { foreignKey: 'orderId', cascade: ['all'] }),
    }),
    Note: entity('note', { id: integer().primaryKey().generated(), orderId: integer(), text: text() }),
  })
  const customer = (name: string) =>
    createSession(shop).add('Customer', { name, orders: [{ notes: [{ text: name }] }] })

  async function twoDatabases() {
    const [main, other] = await Promise.all([testDatabase(), testDatabase()])
    await main.query(`
      create table customer (id serial primary key, name text not null unique deferrable initially deferred);
      create table note (id serial primary key, order_id integer not null, text text not null)`)
    await other.query(
      `create table "order" (id serial primary key, customer_id integer not null unique deferrable initially deferred)`,
    )
    const counts = async () => [
      ...(await column(main.kysely, 'select count(*)::int from customer')),
      ...(await column(other.kysely, 'select count(*)::int from "order"')),
      ...(await column(main.kysely, 'select count(*)::int from note')),
    ]
    const held = () => [main, other].map(({ pool }) => pool!.totalCount - pool!.idleCount)
    return { main, other, counts, held, db: connect(main.kysely, { binds: { Order: other.kysely } }) }
  }

  test('a transaction that began without the binds or the twoPhase of a handle is refused to it', async () => {
    const { db, main, other, counts, held } = await twoDatabases()
    const atomic = connect(main.kysely, { binds: { Order: other.kysely }, twoPhase: { name: 'shop' } })
    for (const [first, then] of [
      [main.db, db],
      [db, atomic],
    ] as const) {
      const [begun] = await first.find(createSession(shop), 'Customer')
      const session = begun.add('Customer', { name: 'Ada', orders: [{}] })
      expect(await codeOf(then.commit(session))).toBe('invalid-option')
      await then.close(session)
      const nested = () => then.transaction(shop, (store) => store.find('Order'), { nested: 'join' })
      expect(await codeOf(first.transaction(shop, nested))).toBe('invalid-option')
    }
    const [begun] = await atomic.find(createSession(shop), 'Customer')
    const alike = connect(main.kysely, { binds: { Order: other.kysely.withoutPlugins() } })
    await main.db.commit(await alike.flush(begun.add('Customer', { name: 'Ada', orders: [{}] })))
    expect([await counts(), held()]).toEqual([
      [1, 1, 0],
      [0, 0],
    ])
  })

  test('two of them on one pool do not wait for ever for a second connection', async () => {
    const { main } = await twoDatabases()
    const kysely = kyselyOn(main.url!)
    onTestFinished(() => kysely.destroy())
    const db = connect(kysely, { binds: { Note: kysely.withSchema('public') } })
    const both = db.transaction(shop, (store) => Promise.all([store.find('Customer'), store.find('Note')]))
    expect(await failureOf(both)).toMatchObject({
      code: 'lock-unavailable',
      message: expect.stringContaining('share a pool'),
    })
    expect(await db.transaction(shop, (store) => store.find('Note'))).toEqual([])
  })

  test('are written, read and cascaded across them, with generated keys', async () => {
    const { db, counts, held } = await twoDatabases()
    for (const name of ['Ada', 'Bob']) await db.commit(customer(name))
    expect(
      await db.transaction(shop, (store) =>
        store.find('Order', { include: { customer: true, notes: true } }),
      ),
    ).toMatchObject(['Ada', 'Bob'].map((name) => ({ customer: { name }, notes: [{ text: name }] })))
    const [session, ada] = await db.get(createSession(shop), 'Customer', 1)
    await db.commit(session.delete(ada!))
    expect([await counts(), held()]).toEqual([
      [1, 1, 1],
      [0, 0],
    ])
  })

  test('open a transaction, with its begin hook, only where there is work', async () => {
    const { db, main, other } = await twoDatabases()
    db.on(shop, 'begin', ({ kysely }) => sql`set local lock_timeout = 500`.execute(kysely))
    main.statements.length = other.statements.length = 0
    const rows = await db.transaction(shop, (store) =>
      store.execute((own) => own.selectFrom('order').selectAll().execute(), { entity: 'Order' }),
    )
    expect([rows, main.statements, verbs(other.statements).slice(0, 3)]).toEqual([
      [],
      [],
      ['begin', 'set', 'select'],
    ])
  })

  test('a savepoint covers a database that joins after it, and a rollback covers all', async () => {
    const { db, counts } = await twoDatabases()
    const inside = await db.savepoint(createSession(shop).add('Customer', { name: 'Ada' }))
    await db.commit(
      await db.rollbackSavepoint(await db.flush(inside.add('Customer', { name: 'Bob', orders: [{}] }))),
    )
    await db.rollback(await db.flush(customer('Cy')))
    expect(await counts()).toEqual([1, 0, 0])
  })

  test('concurrent reads from one session value share one connection to each', async () => {
    const { db, held } = await twoDatabases()
    const [open] = await db.find(createSession(shop), 'Customer')
    await Promise.all([db.find(open, 'Order'), db.find(open, 'Order')])
    expect(held()).toEqual([1, 1])
    await db.commit(open)
    expect(held()).toEqual([0, 0])
  })

  test('without two-phase commit, a second COMMIT that fails is reported as partial, and a first as nothing', async () => {
    const { db, counts, held } = await twoDatabases()
    await db.commit(customer('Ada'))
    expect(await codeOf(db.commit(customer('Ada')))).toBe('unique-violation')
    expect(await counts()).toEqual([1, 1, 1])
    const error = await failureOf(
      db.commit(createSession(shop).add('Customer', { name: 'Bob', orders: [{}, {}] })),
    )
    expect([error.code, error.cause]).toMatchObject(['partial-commit', { code: 'unique-violation' }])
    expect([await counts(), held()]).toEqual([
      [2, 1, 1],
      [0, 0],
    ])
  })

  test('binds that do not fit the schema, and two-phase calls without the option, are refused', async () => {
    const { kysely, db, audits } = await library()
    const find = (binds: Record<string, Kysely<AnyTables>>) => connect(kysely, { binds }).find(empty, 'Tag')
    expect(await codeOf(find({ Tga: kysely }))).toBe('unknown-entity')
    expect(await codeOf(find({ Tag: kysely.withSchema('other') }))).toBe('unsupported')
    expect(await codeOf(db.recover())).toBe('invalid-option')
    const store = db.open(empty.add('Audit', { text: 'a' }))
    expect(await codeOf(store.prepare())).toBe('invalid-option')
    await store.commit()
    expect(await audits()).toEqual(['a'])
    expect(() => connect(kysely, { twoPhase: { name: `a'b` } })).toThrow('twoPhase.name')
  })
})

/** Each user may see and write the audit rows that have their name as the text. */
async function expectRowLevelSecurity(admin: Kysely<AnyTables>, url: string) {
  const role = `member_${new URL(url).pathname.slice(1)}`
  await sql
    .raw(
      `
    create role ${role};
    grant all on audit to ${role};
    alter table audit enable row level security;
    create policy own on audit using (text = current_setting('app.user'))`,
    )
    .execute(admin)
  const kysely = kyselyOn(url)
  onTestFinished(() => kysely.destroy())
  const db = connect(kysely)
  db.on(schema, 'begin', ({ kysely, session }) =>
    sql`select set_config('role', ${role}, true), set_config('app.user', ${session.info}, true)`.execute(
      kysely,
    ),
  )
  const as = (info: string) => createSession(schema, { info })
  await Promise.all(['ada', 'bob', 'ada'].map((text) => db.commit(as(text).add('Audit', { text }))))
  const seenBy = (user: string) =>
    db.transaction(as(user), async (store) => (await store.find('Audit')).map(({ text }) => text))
  expect(await Promise.all(['ada', 'bob', 'eve'].map(seenBy))).toEqual([['ada', 'ada'], ['bob'], []])
  expect((await failureOf(db.commit(as('eve').add('Audit', { text: 'ada' })))).cause).toMatchObject({
    code: '42501',
  })
  expect(
    await column(kysely, `select current_user || coalesce(current_setting('app.user', true), '')`),
  ).toEqual(['postgres'])
}

test('the begin hook drives row-level security, and leaves nothing on the connection', async () => {
  const { kysely, url } = await library()
  await expectRowLevelSecurity(kysely, url!)
})

describe.skipIf(findProgram('pgbouncer') === undefined)('behind PgBouncer in transaction mode', () => {
  async function pooled() {
    const database = await library()
    const bouncer = (await startPgBouncer(database.url!))!
    onTestFinished(() => bouncer.stop())
    return { ...database, url: bouncer.url }
  }

  test('locks, savepoints, batches and two-phase commit work while server connections change hands', async () => {
    const { url, balances, audits } = await pooled()
    const backends = await Promise.all(
      [1, 2, 3, 4].map(async () => {
        const [main, other] = [kyselyOn(url), kyselyOn(url)]
        onTestFinished(() => Promise.all([main.destroy(), other.destroy()]).then(() => undefined))
        const db = connect(main, { binds: { Audit: other }, twoPhase: { name: 'pooled' } })
        const seen = new Set<unknown>()
        for (let round = 0; round < 5; round++) {
          await db.transaction(schema, async (store) => {
            const accounts = await store.find('Account', { lock: 'update' })
            seen.add((await store.execute((own) => column(own, 'select pg_backend_pid()')))[0])
            await store.dispatch(
              actions.batch(accounts.map((each) => actions.update(each, { balance: each.balance + 1 }))),
            )
            await store.dispatch(actions.add('Audit', { text: 'kept' }))
            await store.savepoint()
            await store.dispatch(actions.add('Audit', { text: 'undone' }))
            await store.flush()
            await store.rollbackSavepoint()
          })
        }
        return seen.size
      }),
    )
    expect(Math.max(...backends)).toBeGreaterThan(1)
    expect([await balances(), await audits()]).toEqual([[120, 120, 120], Array(20).fill('kept')])
  })

  test('row-level security holds', async () => {
    const { kysely, url } = await pooled()
    await expectRowLevelSecurity(kysely, url)
  })
})
