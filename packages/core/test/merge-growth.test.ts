// At these sizes, a merge that looked at every unflushed object would hit the time-out.
import { createActions, createSession, defineSchema, entity, integer, reduce, text } from 'varve'
import { describe, expect, test } from 'vitest'
import { openOn } from './harness.js'

const schema = defineSchema({
  Tag: entity({ id: integer().primaryKey().generated(), name: text().unique(), uses: integer().default(0) }),
})
const actions = createActions(schema)
const by = { Tag: 'name' } as const
const tags = Array.from({ length: 30_000 }, (_, at) => ({ name: `tag ${at}` }))

describe('merging row by row with by costs the same for each row', () => {
  test('among pending objects', () => {
    let session = createSession(schema).addAll('Tag', tags)
    for (const tag of tags) session = session.merge('Tag', tag, { by })
    expect(session.new).toHaveLength(tags.length)
  })

  test('among edited objects, in batches that edit them again', () => {
    let session = createSession(schema).mergeAll(
      'Tag',
      tags.map((_, id) => ({ id, name: `old ${id}`, uses: 0 })),
      { load: false },
    )
    session = session.batch(tags.map((tag, id) => actions.update(session.lookUp('Tag', id)!, tag)))
    const merges = tags.map((tag) =>
      actions.merge('Tag', { ...tag, uses: 1 }, { by, allow: { name: true, uses: true } }),
    )
    for (let at = 0; at < merges.length; at += 3) session = session.batch(merges.slice(at, at + 3))
    expect(session.readAll('Tag').filter(({ uses }) => uses === 1)).toHaveLength(tags.length)
  })
})

test('a merge with by sees the unflushed values of its own session, after any fork, undo or batch', async () => {
  const { store } = await openOn(schema, '', { undoLimit: 9 })
  const merge = (name: string, uses: number) => actions.merge('Tag', { name, uses }, { by })
  await store.dispatch(actions.batch([merge('a', 1), merge('b', 1), merge('a', 2)]))
  const start = store.getState()
  const a = start.readAll('Tag')[0]!
  const shown = (session: typeof start) => session.readAll('Tag').map(({ name, uses }) => `${name}${uses}`)
  const renamed = reduce(start.update(a, { name: 'c' }), merge('c', 3))
  expect(shown(reduce(renamed, merge('a', 4)))).toEqual(['c3', 'b1', 'a4'])
  expect(shown(reduce(start, merge('a', 5)))).toEqual(['a5', 'b1'])
  expect(shown(reduce(renamed.undo().undo(), merge('a', 6)))).toEqual(['a6', 'b1'])
  expect(shown(start.batch([merge('b', 7), actions.update(a, { name: 'd' }), merge('d', 8)]))).toEqual([
    'd8',
    'b7',
  ])
  expect(shown(start.batch([merge('b', 7), actions.expunge(a), merge('a', 9)]))).toEqual(['b7', 'a9'])
})
