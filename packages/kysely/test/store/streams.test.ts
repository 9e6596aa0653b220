import { ref } from 'varve'
import { expect, test } from 'vitest'
import { actions, gate, library, schema } from './library.js'

async function withAudits(count: number) {
  const database = await library()
  await database.query(`insert into audit (text) select 'old' from generate_series(1, ${count})`)
  return { ...database, store: database.db.open(schema) }
}

test.each([0, 1, 2])('what another task gets, adds or names during batch %i stays', async (during) => {
  const { store, names } = await withAudits(4)
  const [asked, answered] = [gate(), gate()]
  const streaming = (async () => {
    let count = 0
    for await (const batch of store.stream('Audit', { batchSize: 1 })) {
      expect(batch).toHaveLength(1)
      if (count++ !== during) continue
      asked.open()
      await answered.opened
    }
  })()
  await asked.opened
  const added = ref('Author')
  const ada = (await store.get('Author', 1, { include: { books: true } }))!
  const inBatch = (await store.get('Audit', during + 1))!
  await store.dispatch(actions.add(added, { name: 'Di' }))
  answered.open()
  await streaming
  const session = store.getState()
  expect(session.identityMap.toSorted()).toEqual(
    [ada, ...ada.books, inBatch, added].map((each) => session.refOf(each)).sort(),
  )
  await store.dispatch(actions.update(added, { name: 'Diana' }))
  await store.commit()
  expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Diana'])
})

test('what the loop itself loads and adds is dropped with each batch', async () => {
  const { store } = await withAudits(3)
  const work = async (id: number) => {
    await store.get('Author', id, { include: { books: true } })
    await store.dispatch(actions.add('Tag', { name: `tag ${id}` }))
  }
  for await (const [audit] of store.stream('Audit', { batchSize: 1 })) {
    expect(store.getState().identityMap).toHaveLength(1)
    await work(audit!.id)
  }
  expect(store.getState().identityMap).toEqual([])
})

test('two streams over the same rows keep each other their batches, and leave nothing behind', async () => {
  const { store, audits } = await withAudits(6)
  const walk = async (batchSize: number) => {
    for await (const batch of store.stream('Audit', { batchSize })) {
      for (const audit of batch) {
        await store.flush()
        await store.dispatch(actions.update(audit, { text: 'new' }))
      }
    }
  }
  await Promise.all([walk(1), walk(4)])
  expect((await store.commit()).identityMap).toEqual([])
  expect(await audits()).toEqual(Array(6).fill('new'))
})

test('a stream inside the loop of another leaves that one its batch', async () => {
  const { store } = await withAudits(2)
  for await (const [author] of store.stream('Author', { batchSize: 1 })) {
    for await (const batch of store.stream('Audit', { batchSize: 1 })) expect(batch).toHaveLength(1)
    expect(store.getState().identityMap).toEqual([store.getState().refOf(author!)])
  }
})

test('beside many held objects a stream prunes seldom, and still holds little more', async () => {
  const { store, query } = await withAudits(2000)
  await query(`insert into tag select n::text from generate_series(1, 3998) n`)
  const held = (await store.find('Tag')).length
  const sizes: number[] = []
  for await (const batch of store.stream('Audit', { batchSize: 50 }))
    sizes.push(store.getState().identityMap.length - held - batch.length)
  expect(sizes.filter((size) => size === 0).length).toBeLessThan(5)
  expect(Math.max(...sizes)).toBeLessThanOrEqual(held / 4)
  expect(store.getState().identityMap).toHaveLength(held)
})
