// A COMMIT or ROLLBACK among the caller's own queries.
import { type Kysely, sql } from 'kysely'
import { createActions, defineSchema, entity, integer } from 'varve'
import { connect, type Database } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf } from '../../../../test/support/refusals.js'

const schema = defineSchema({ Item: entity('item', { id: integer().primaryKey() }) })
const actions = createActions(schema)

/** Writes before and after the text, and swallows every error on the way. */
function around(db: Database, text: string) {
  const ignore = () => undefined
  return db.transaction(schema, async (store) => {
    await store.dispatch(actions.add('Item', { id: 1 }))
    await store.flush()
    await store
      .execute(async (own) => {
        await sql.raw(text).execute(own)
        await sql`insert into item values (2)`.execute(own).catch(ignore)
      })
      .catch(ignore)
    await store.dispatch(actions.add('Item', { id: 3 }))
  })
}

async function open(engine: 'postgres' | 'pglite') {
  const database = await testDatabase(schema, { engine })
  const ids = async () => (await database.query('select id from item order by id')).map(({ id }) => id)
  return { ...database, ids }
}

describe.each(['postgres', 'pglite'] as const)('on %s', (engine) => {
  test('a ROLLBACK fails the transaction, and nothing stays', async () => {
    const { db, ids } = await open(engine)
    const several = engine === 'postgres' ? [`select 'a\\'; rollback; begin`] : []
    for (const text of ['rollback', '/* a /* b */ */ ABORT work;', '-- a\nrollback and chain', ...several]) {
      expect(await codeOf(around(db, text))).toBe('transaction-failed')
      expect(await ids()).toEqual([])
    }
  })

  test.each(['commit', 'END transaction'])(
    '%s is reported, and nothing is written after it',
    async (text) => {
      const { db, ids } = await open(engine)
      const work = db.transaction(schema, async (store) => {
        await store.dispatch(actions.add('Item', { id: 1 }))
        await store.flush()
        await store.execute((own) => sql.raw(text).execute(own))
        await store.dispatch(actions.add('Item', { id: 2 }))
      })
      expect(await codeOf(work)).toBe('outcome-unknown')
      expect(await ids()).toEqual([1])
    },
  )
})

test('the same words end nothing in texts, comments, bodies and savepoints', async () => {
  const { db, ids, query } = await open('postgres')
  for (const text of [
    `select '; commit', e'\\'; commit', 1 as "; commit" -- ; commit`,
    'do $a$ begin perform $$; commit$$; end $a$',
    'create function one() returns int language sql begin atomic select case when true then 1 end; end',
    'savepoint a; rollback to a; rollback work to savepoint a',
  ]) {
    await around(db, text)
    expect(await ids()).toEqual([1, 2, 3])
    await query('delete from item')
  }
})

test('a ROLLBACK is noticed in a transaction of yours', async () => {
  const { kysely, ids } = await open('postgres')
  const work = (own: Kysely<never>) =>
    connect(own).transaction(schema, async (store) => {
      await store.execute((same) => sql`rollback`.execute(same))
      await store.dispatch(actions.add('Item', { id: 1 }))
    })
  expect(await codeOf(kysely.transaction().execute(work as never))).toBe('transaction-failed')
  expect(await ids()).toEqual([])
})
