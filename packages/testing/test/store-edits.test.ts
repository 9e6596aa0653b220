import { connect, type Database } from 'varve/kysely'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { actions, record, replay, run, schema, scratchFile } from './shop.js'

const database = async () => connect((await testDatabase(schema)).kysely, { strict: true }) as Database

async function work(db: Database) {
  return db.transaction(schema, async (store) => {
    const ada = await store.add('Author', { name: 'Ada' })
    const rename = (suffix: string) => store.update(ada, (author) => void (author.name += suffix))
    const outcomes = await Promise.allSettled([
      db.transaction(schema, () =>
        rename(' undone').then(() => store.read(ada).then(() => Promise.reject(new Error('no')))),
      ),
      db.transaction(schema, () => rename(' L.')),
      db.transaction(schema, () => rename('!'), { nested: 'join' }),
    ])
    const [bob] = await store.savepoint(() => store.mergeAll('Author', [{ name: 'Bob' }]))
    const lost = await db.transaction(schema, () => actions.delete(bob!)).catch(({ code }) => code)
    return [outcomes.map(({ status }) => status), lost, await store.read([ada, bob!])] as const
  })
}

test.each(['steps', 'writes'] as const)('edits, nested work and strict replay by %s', async (match) => {
  const file = scratchFile()
  const recorded = await record(file, work, { database, match })
  expect(recorded).toMatchObject([
    ['rejected', 'fulfilled', 'fulfilled'],
    'lost-edit',
    [{ id: 1, name: 'Ada L.!' }, { name: 'Bob' }],
  ])
  expect(await replay(file, work, { match })).toEqual(recorded)
  expect(await run(file, { match, mode: 'verify', database }, work)).toEqual(recorded)
})

test('a recording of dispatches replays with the edits of the store', async () => {
  const file = scratchFile()
  const data = { name: 'Ada' }
  const before = (db: Database) =>
    db.transaction(schema, (store) =>
      store.dispatch(actions.merge('Author', data)).then(() => store.find('Author')),
    )
  const after = (db: Database) =>
    db.transaction(schema, (store) => store.merge('Author', data).then(() => store.find('Author')))
  expect(await record(file, before, { database })).toEqual(await replay(file, after))
})
