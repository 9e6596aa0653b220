import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import {
  belongsTo,
  type ChangeSet,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  entity,
  explain,
  hasMany,
  integer,
  invert,
  json,
  ref,
  text,
} from 'varve'
import type { Store } from 'varve/kysely'
import { describe, expect, it } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { refusal } from '../../../../test/support/refusals.js'
import { actions, type Library, library, moves, play, schema } from './library.js'

async function tracked(engine?: Engine) {
  const database = await library(engine)
  const commit = async (work: (store: Store<Library>) => Promise<unknown>) => {
    const store = database.open({ trackChanges: true })
    await work(store)
    return changesOf(await store.commit())
  }
  const apply = (changes: ChangeSet | string) =>
    database.db.transaction(schema, (store) => store.dispatch(actions.applyChanges(changes)))
  const rename = (name: string) => commit((store) => store.dispatch(actions.merge('Author', { id: 1, name })))
  return { ...database, commit, apply, rename }
}

const shown = (changes: ChangeSet) => explain(changes, { values: true }).split('\n')

describe('changesOf', () => {
  it('gives whole rows before and after, with generated keys and join rows', async () => {
    const { commit } = await tracked()
    const changes = await commit((store) =>
      store.dispatch(
        actions.merge('Author', {
          id: 2,
          name: 'Bob',
          books: [{ title: 'Hymns', tags: [{ name: 'poetry' }] }],
        }),
      ),
    )
    expect(changes).toEqual(
      JSON.parse(readFileSync(new URL('../fixtures/changes-v1.json', import.meta.url), 'utf8')),
    )
  })

  it('includes what a delete reaches without having been loaded', async () => {
    const { commit } = await tracked()
    const changes = await commit(async (store) =>
      store.dispatch(actions.delete((await store.get('Author', 1))!)),
    )
    expect(explain(changes).split('\n').sort()).toEqual([
      '- Author 1',
      '- Book 1',
      '- Book 1.tags: "maths"',
      '- Book 2',
      '~ Desk 1: authorId',
    ])
  })

  it('is the net effect of several flushes, without those of a savepoint that was rolled back', async () => {
    const { commit } = await tracked()
    const changes = await commit(async (store) => {
      const [brief, kept] = [ref('Tag'), ref('Tag')]
      const book = (await store.get('Book', 2))!
      const steps = [
        actions.add(brief, { name: 'brief' }),
        actions.update(book, { title: 'first', tags: [brief] }),
        actions.add(kept, { name: 'early', books: [book] }),
        actions.update(kept, { name: 'late' }),
        actions.update(book, { title: 'second' }),
        actions.delete(brief),
      ]
      for (const action of steps) await store.dispatch(action).then(() => store.flush())
      await store.savepoint()
      await store.dispatch(actions.add('Tag', { name: 'undone' }))
      await store.flush()
      await store.rollbackSavepoint()
    })
    expect(shown(changes).sort()).toEqual([
      '+ Book 2.tags: "late"',
      '+ Tag "late": name = "late"',
      '~ Book 2: title "Letters" → "second"',
    ])
  })

  it('keeps what was written of an object that has left the session since', async () => {
    const { commit } = await tracked()
    const changes = await commit(async (store) => {
      const desk = (await store.get('Desk', 2))!
      await store.dispatch(actions.update(desk, { room: 'cellar' }))
      await store.flush()
      await store.dispatch(actions.makeTransient(desk))
      await store.dispatch(actions.prune())
    })
    expect(shown(changes)).toEqual(['~ Desk 2: room "hall" → "cellar"'])
  })

  it('is there before the commit, for an outbox, and is gone after a rollback', async () => {
    const store = (await library()).open({ trackChanges: true })
    expect(changesOf(await store.dispatch(actions.add('Tag', { name: 'a' }))).rows).toEqual([])
    expect(shown(changesOf(await store.flush()))).toEqual(['+ Tag "a": name = "a"'])
    expect(changesOf(await store.rollback()).rows).toEqual([])
  })

  it('covers one commit only', async () => {
    const store = (await library()).open({ trackChanges: true })
    for (const name of ['a', 'b'])
      await store.dispatch(actions.add('Tag', { name })).then(() => store.commit())
    expect(explain(changesOf(store.getState()))).toBe('+ Tag "b"')
    expect(changesOf(await store.commit()).rows).toEqual([])
  })

  it('is refused without trackChanges', () => {
    expect(refusal(() => changesOf(createSession(schema))).message).toContain('trackChanges: true')
  })
})

describe('applyChanges', () => {
  it('takes back any transaction by its inverse, and makes it again', async () => {
    const { open, tables, apply } = await tracked()
    const original = await tables()
    let written = 0
    await fc.assert(
      fc.asyncProperty(moves(['flush', 'flush', 'flush']), async (all) => {
        const store = open({ trackChanges: true, autoflush: false })
        for (const name of ['Author', 'Book', 'Tag', 'Desk'] as const) await store.find(name)
        await play(store, all)
        const session = await store.commit().catch(() => store.rollback())
        const changes = JSON.stringify(changesOf(session))
        const changed = await tables()
        written += changesOf(session).rows.length
        await apply(invert(changes))
        expect(await tables()).toEqual(original)
        await apply(changes)
        expect(await tables()).toEqual(changed)
        await apply(invert(changes))
      }),
      { seed: 2, numRuns: 50, endOnFailure: true },
    )
    expect(written).toBeGreaterThan(50)
  })

  it.each(availableEngines().filter((engine) => engine !== 'pglite'))(
    'brings back a deleted graph with its keys on %s',
    async (engine) => {
      const { commit, apply, tables } = await tracked(engine)
      const original = await tables()
      const changes = await commit(async (store) => {
        await store.dispatch(actions.delete((await store.get('Author', 1))!))
        await store.dispatch(actions.delete((await store.get('Tag', 'maths'))!))
      })
      expect(changes.links).toHaveLength(1)
      await apply(invert(changes))
      expect(await tables()).toEqual(original)
    },
  )

  it('takes back thousands of rows in a few statements', async () => {
    const { commit, apply, during, query } = await tracked()
    const authors = Array.from({ length: 1500 }, () => ({
      name: 'a',
      books: [{ title: 'b' }, { title: 'c' }],
    }))
    const changes = await commit((store) => store.dispatch(actions.addAll('Author', authors)))
    expect((await during(() => apply(invert(changes)))).length).toBeLessThan(20)
    expect(await query('select id from book')).toHaveLength(3)
  })

  it('applies a stored change set of version 1', async () => {
    const { apply, query } = await tracked()
    await apply(readFileSync(new URL('../fixtures/changes-v1.json', import.meta.url), 'utf8'))
    expect(
      await query("select id, title from book join book_tag on id = book_id where tag_name = 'poetry'"),
    ).toEqual([{ id: 4, title: 'Hymns' }])
  })

  it('takes back several commits in turn, while the version counts on', async () => {
    const { rename, apply, query } = await tracked()
    const all = [await rename('B'), await rename('C')]
    for (const changes of all.reverse()) await apply(invert(changes))
    expect(await query('select name, version from author where id = 1')).toEqual([
      { name: 'Ada', version: 5 },
    ])
  })

  it.each([
    ['a changed row', 'update book set sold = 9 where id = 4', 'Book 4 has a different sold'],
    [
      'a row that is gone',
      'delete from book_tag where book_id = 4; delete from book where id = 4',
      'Book 4 is gone',
    ],
    [
      'a key that is taken again',
      "insert into book (id, title, sold, author_id) values (3, 'x', 0, 1)",
      'Book 3 exists already',
    ],
    ['a join row that is gone', 'delete from book_tag where book_id = 4', 'no longer has Tag "poetry"'],
    [
      'a new join row of a row to delete',
      "insert into book_tag values (4, 'maths')",
      'Tag "maths" now refers to it',
    ],
  ])('is refused for %s', async (_, statements, message) => {
    const { commit, apply, query, tables } = await tracked()
    const changes = await commit((store) =>
      store.dispatch(
        actions.merge('Author', { id: 2, books: [{ title: 'Hymns', tags: [{ name: 'poetry' }] }] }),
      ),
    )
    for (const statement of statements.split(';')) await query(statement)
    const before = await tables()
    await expect(apply(invert(changes))).rejects.toMatchObject({
      code: 'stale-data',
      message: expect.stringContaining(message),
    })
    expect(await tables()).toEqual(before)
  })

  it('does not let a cascade take a child that was added since', async () => {
    const { commit, apply, query } = await tracked()
    const changes = await commit((store) => store.dispatch(actions.add('Author', { name: 'Cy' })))
    await query("insert into book (title, sold, author_id) values ('later', 0, 3)")
    await expect(apply(invert(changes))).rejects.toMatchObject({
      code: 'stale-data',
      entity: 'Author',
      attribute: 'books',
    })
  })

  it('does not push out the one-to-one child that was linked since', async () => {
    const { commit, apply, query } = await tracked()
    const changes = await commit((store) => store.dispatch(actions.merge('Desk', { id: 1, authorId: null })))
    await query('update desk set author_id = 1 where id = 2')
    await expect(apply(invert(changes))).rejects.toMatchObject({
      code: 'stale-data',
      entity: 'Desk',
      key: [2],
    })
  })

  it('checks against the database, not against what the session read earlier', async () => {
    const { commit, open, query } = await tracked()
    const changes = await commit((store) => store.dispatch(actions.merge('Book', { id: 1, title: 'Sketch' })))
    const store = open()
    await store.get('Book', 1)
    await query("update book set title = 'theirs' where id = 1")
    await expect(
      store.dispatch(actions.batch([actions.applyChanges(invert(changes))])),
    ).rejects.toMatchObject({
      code: 'stale-data',
      attribute: 'title',
    })
  })

  it('locks the rows from the check until the commit', async () => {
    const { rename, open, query } = await tracked()
    const changes = await rename('B')
    const store = open()
    await store.dispatch(actions.applyChanges(invert(changes)))
    await expect(query('select 1 from author where id = 1 for update nowait')).rejects.toThrow(
      'could not obtain lock',
    )
  })

  it('is refused over unflushed edits of its rows, and needs a store to read them', async () => {
    const { rename, open } = await tracked()
    const back = invert(await rename('B'))
    const store = open()
    await store.dispatch(actions.merge('Author', { id: 1, name: 'mine' }))
    await expect(store.dispatch(actions.applyChanges(back))).rejects.toMatchObject({
      code: 'unflushed-edits',
    })
    expect(refusal(() => createSession(schema).applyChanges(back)).code).toBe('not-loaded')
  })

  describe('on a schema with computed columns, JSON and more cascades', () => {
    const shop = defineSchema({
      Cart: entity({
        id: integer().primaryKey(),
        items: hasMany('Item', { inverse: 'cart', cascade: ['all', 'delete-orphan'] }),
      }),
      Note: entity({ id: integer().primaryKey(), text: text() }),
      Item: entity({
        id: integer().primaryKey(),
        count: integer(),
        twice: integer().computed('count * 2'),
        data: json().nullable(),
        cartId: integer().nullable(),
        cart: belongsTo('Cart', { foreignKey: 'cartId' }),
        noteId: integer().nullable(),
        note: belongsTo('Note', { foreignKey: 'noteId', cascade: ['all'] }),
      }),
    })
    const edits = createActions(shop)
    async function opened() {
      const database = await testDatabase(shop)
      const commit = async (action: ReturnType<typeof edits.add>) =>
        changesOf(
          await database.db.commit(
            await database.db.dispatch(createSession(shop, { trackChanges: true }), action),
          ),
        )
      return { ...database, commit }
    }

    it('leaves computed columns to the database, and restores JSON digit for digit', async () => {
      const { commit, query } = await opened()
      await query(`insert into item (id, count, data) values (1, 1, '{"n": 9007199254740992}')`)
      const before = { id: 1, count: 1, twice: 2, data: '{"n": 9007199254740992}' }
      const after = { id: 1, count: 5, twice: 0, data: '{"n": 9007199254740993}' }
      const changes = await commit(
        edits.applyChanges({
          format: 'varve/changes',
          version: 1,
          rows: [{ entity: 'Item', key: { id: 1 }, before, after }],
          links: [],
        }),
      )
      expect(await query('select twice, data::text from item')).toEqual([{ twice: 10, data: after.data }])
      await commit(edits.applyChanges(invert(changes)))
      expect(await query('select twice, data::text from item')).toEqual([{ twice: 2, data: before.data }])
    })

    it('does not delete a parent that the change set did not insert', async () => {
      const { commit, query } = await opened()
      await commit(edits.add('Note', { id: 1, text: 'old' }))
      await commit(
        edits.applyChanges(invert(await commit(edits.add('Item', { id: 1, count: 1, noteId: 1 })))),
      )
      expect([await query('select id from note'), await query('select id from item')]).toEqual([
        [{ id: 1 }],
        [],
      ])
    })

    it('is refused where taking back a link would delete an orphan', async () => {
      const { commit } = await opened()
      await commit(edits.batch([edits.add('Cart', { id: 1 }), edits.add('Item', { id: 1, count: 1 })]))
      const changes = await commit(edits.merge('Item', { id: 1, cartId: 1 }))
      await expect(commit(edits.applyChanges(invert(changes)))).rejects.toMatchObject({
        code: 'unsupported',
        entity: 'Item',
      })
    })
  })
})

describe('reading a change set', () => {
  const row = { entity: 'Tag', key: { name: 'a' }, before: null, after: { name: 'a' } }
  const set = (more: object) =>
    ({ format: 'varve/changes', version: 1, rows: [row], links: [], ...more }) as ChangeSet
  const endless: unknown[] = []
  endless.push(endless)

  it.each([
    ['a newer version', set({ version: 3 }), 'invalid-format', 'newer Varve'],
    ['text that is cut short', JSON.stringify(set({})).slice(0, -9), 'invalid-format', 'cut short'],
    ['a row twice', set({ rows: [row, row] }), 'invalid-format', 'Tag "a" twice'],
    ['a row with no side', set({ rows: [{ ...row, after: null }] }), 'invalid-format', 'rows[0]'],
    [
      'a value that contains itself',
      set({ rows: [{ ...row, after: { name: endless } }] }),
      'invalid-format',
      'stored form',
    ],
    ['too many rows', set({ rows: new Array(2_000_000) }), 'limit-exceeded', 'limits.objects'],
    [
      'an unknown entity',
      set({ rows: [{ ...row, entity: 'Label' }] }),
      'schema-mismatch',
      "no entity 'Label'",
    ],
    [
      'an unknown column',
      set({ rows: [{ ...row, after: { name: 'a', hue: 1 } }] }),
      'schema-mismatch',
      "no column 'hue'",
    ],
    [
      'a value of another type',
      set({ rows: [{ ...row, after: { name: 1 } }] }),
      'schema-mismatch',
      'Tag.name expected a string',
    ],
  ])('refuses %s', (_, changes, code, message) => {
    expect(refusal(() => actions.applyChanges(changes))).toMatchObject({
      code,
      message: expect.stringContaining(message),
    })
  })

  it('inverts twice to the same', () => {
    const changes = set({
      rows: [{ ...row, key: { name: 'b' }, before: { name: 'a' }, after: { name: 'b' } }],
    })
    expect(invert(changes).rows[0]!.key).toEqual({ name: 'a' })
    expect(invert(invert(changes))).toEqual(changes)
  })
})
