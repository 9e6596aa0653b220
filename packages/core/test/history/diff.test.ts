import {
  createSession,
  defineSchema,
  diff,
  entity,
  explain,
  increment,
  integer,
  json,
  ref,
  text,
} from 'varve'
import { describe, expect, it } from 'vitest'
import { refusal } from '../../../../test/support/refusals.js'
import { actions, library, loadedSession, schema } from './library.js'

const start = loadedSession()
const [ada, bo] = start.readAll('Author') as [never, never]
const book = (id: number) => start.lookUp('Book', id)!
const maths = start.lookUp('Tag', 'maths')!

describe('diff', () => {
  it('is empty for the same session, and for an edit that was taken back', () => {
    expect(diff(start, start)).toEqual({ objects: [], links: [] })
    const back = start.update(book(1), { title: 'x' }).update(book(1), { title: 'Notes' })
    expect(explain(diff(start, back))).toBe('No changes.')
  })

  it('gives the columns that differ, as frozen data that survives JSON', () => {
    const found = diff(start, start.update(book(1), { title: 'Sketch', sold: increment(2) }))
    expect(found.objects).toEqual([
      {
        entity: 'Book',
        ref: 'Book#1',
        before: { state: 'persistent', marked: false, values: { title: 'Notes', sold: 0 } },
        after: {
          state: 'persistent',
          marked: false,
          values: { title: 'Sketch', sold: { $varve: 'increment', by: 2 } },
        },
      },
    ])
    expect(JSON.parse(JSON.stringify(found))).toEqual(found)
    expect(Object.isFrozen(found.objects[0]!.after)).toBe(true)
  })

  it('tells states, marks, parents and many-to-many links, with values only when asked', () => {
    const after = start
      .add(ref('Author', 'cy'), { name: 'Cy' })
      .link(book(2), 'author', bo)
      .delete(book(3))
      .unlink(maths, 'books', book(1))
      .link(book(2), 'tags', maths)
      .expunge(start.lookUp('Desk', 1)!)
    expect(explain(diff(start, after), { values: true }).split('\n').sort()).toEqual(
      [
        '+ Author:cy: pending, name = "Cy", version = 1',
        '~ Book#2: authorId 1 → 2',
        '~ Book#3: persistent → marked for deletion',
        '~ Desk#1: persistent → detached',
        '- Book#2.author: Author#1',
        '+ Book#2.author: Author#2',
        '- Book#1.tags: Tag#maths',
        '+ Book#2.tags: Tag#maths',
      ].sort(),
    )
    expect(explain(diff(start, after))).not.toContain('Cy')
    expect(explain(diff(start, after), { rows: 1 })).toMatch(/\n… and 7 more$/)
    expect(explain(diff(after, start))).toContain('- Author:cy: pending')
  })

  it('matches by ref in forks that made their objects in another order', () => {
    const tagged = (name: string) =>
      actions.batch([
        actions.add(ref('Tag', name), { name }),
        actions.link(book(1), 'tags', ref('Tag', name)),
      ])
    const [left, right] = [
      start.batch([tagged('a'), tagged('b')]),
      start.batch([tagged('b'), tagged('c'), tagged('a')]),
    ]
    expect(explain(diff(left, right))).toBe('+ Tag:c: pending\n+ Book#1.tags: Tag:c')
  })

  it('shows a flush as new states and generated keys', async () => {
    const { db } = await library()
    const before = createSession(schema).add(ref('Author', 'cy'), { name: 'Cy' })
    expect(explain(diff(before, await db.commit(before)), { values: true })).toBe(
      '~ Author:cy: pending → persistent, id <not known> → 3',
    )
  })

  it('does not take the load of a parent for a new link', async () => {
    const store = (await library()).open()
    const odes = (await store.get('Book', 3))!
    const before = store.getState()
    await store.load(odes, { author: true })
    expect(explain(diff(before, store.getState()))).toBe('+ Author#2: persistent')
  })

  it('takes JSON with its keys in another order as equal', () => {
    const docs = defineSchema({ Doc: entity({ id: integer().primaryKey(), body: json() }) })
    const made = (body: Record<string, number>) => createSession(docs).add(ref('Doc', 1), { id: 1, body })
    expect(diff(made({ a: 1, b: 2 }), made({ b: 2, a: 1 })).objects).toEqual([])
  })

  it('does not visit the objects that two large sessions share', () => {
    const large = createSession(schema).addAll(
      'Tag',
      Array.from({ length: 100_000 }, (_, at) => ({ name: `t${at}` })),
    )
    const after = large.update(large.lookUp('Tag', 't77777')!, { name: 'other' })
    // A walk over all objects each time would outlast the test's time limit.
    for (let round = 0; round < 20_000; round++) diff(large, after)
    expect(diff(large, after).objects).toHaveLength(1)
  })

  it('refuses sessions of two schemas, and things that are no session', () => {
    const other = createSession(defineSchema({ Tag: entity({ name: text().primaryKey() }) }))
    expect(refusal(() => diff(start, other as never)).code).toBe('schema-mismatch')
    expect(refusal(() => diff(start, ada)).message).toContain('Expected a session')
    expect(refusal(() => explain(start as never)).message).toContain('plan(), diff() or changesOf()')
  })
})
