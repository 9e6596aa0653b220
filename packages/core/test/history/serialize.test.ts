import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import {
  belongsTo,
  createSession,
  defineSchema,
  deserialize,
  diff,
  entity,
  explain,
  hasMany,
  integer,
  plan,
  ref,
  serialize,
  type Session,
  text,
  VarveError,
} from 'varve'
import { describe, expect, it } from 'vitest'
import { refusal } from '../../../../test/support/refusals.js'
import { actions, detours, type Library, library, moves, play, schema } from './library.js'

const VERSION_1 = readFileSync(new URL('../fixtures/session-v1.json', import.meta.url), 'utf8')
const RELATIONS = { Author: ['books', 'desk'], Book: ['author', 'tags'], Tag: ['books'], Desk: ['author'] }

function orCode(work: () => unknown): unknown {
  try {
    return work()
  } catch (error) {
    if (error instanceof VarveError) return error.code
    throw error
  }
}

/** All that a caller can see of a session, through the given refs. */
function observe(session: Session, refs: readonly string[]) {
  const objects = refs.map((given) => {
    const object = given as never
    const relations = RELATIONS[given.split(/\W/)[0] as keyof typeof RELATIONS]
    return [
      session.refOf(object),
      session.stateOf(object),
      session.isExpired(object),
      session.wasDeleted(object),
      relations.map((name) => [
        orCode(() => session.read(object, { [name]: true } as never)),
        session.history(object, name as never),
      ]),
    ]
  })
  return {
    objects,
    lists: [session.new, session.dirty, session.deleted, session.identityMap],
    plan: orCode(() => plan(session)),
  }
}

function refsIn(text: string): string[] {
  return JSON.parse(text).objects.flatMap((object: { ref?: string; aliases?: string[] }) =>
    [object.ref ?? [], object.aliases ?? []].flat(),
  )
}

describe('a stored session', () => {
  it('is the same session to a caller, and stays so through further work', async () => {
    const { open, db } = await library()
    await fc.assert(
      fc.asyncProperty(moves(detours), moves(['expire', 'expunge']), async (first, later) => {
        const store = open({ autoflush: false })
        for (const name of ['Book', 'Tag', 'Desk'] as const) await store.find(name, { limit: 2 })
        await play(store, first)
        const stored = serialize(store.getState())
        const copy = db.open(deserialize(schema, stored))
        try {
          expect(serialize(copy.getState())).toBe(stored)
          expect(diff(store.getState(), copy.getState())).toEqual({ objects: [], links: [] })
          const seen = (each: typeof store, text: string) => observe(each.getState() as never, refsIn(text))
          expect(seen(copy, stored)).toEqual(seen(store, stored))
          for (const each of [store, copy]) await play(each, later, 100)
          const plans = await Promise.all(
            [store, copy].map((each) => each.plan().catch((error) => error.code)),
          )
          // An object that is read a second time gets a number in its ref, which a copy may choose otherwise.
          const [expected, actual] = plans.map((each) => JSON.stringify(each).replace(/@\d+#/g, '@#'))
          expect(actual).toBe(expected)
        } finally {
          await Promise.all([store.rollback(), copy.rollback()])
        }
      }),
      { seed: 3, numRuns: 100 },
    )
  })

  it('of version 1 opens, and commits its work', async () => {
    const { db, tables } = await library()
    const session = deserialize(schema, VERSION_1)
    expect(session.info).toEqual({ user: 'ada' })
    expect(session.refOf(ref('Author', 'main'))).toBe('Author#1')
    expect(session.stateOf(ref('Tag', 'loose'))).toBe('transient')
    expect(session.stateOf('Tag#poetry' as never)).toBe('detached')
    expect(session.isExpired(session.lookUp('Desk', 1)!)).toBe(true)
    await db.commit(session)
    expect(await tables()).toMatchObject({
      author: [{ name: 'Countess' }, { name: 'Bo' }, { id: 3, name: 'Cy' }],
      book: [
        { id: 1, sold: 2 },
        { id: 3, author_id: 3 },
        { id: 4, title: 'Essays', author_id: 3 },
      ],
      book_tag: [{ book_id: 4, tag_name: 'maths' }],
    })
  })

  it('keeps its options, and lets no ref be used again', () => {
    const session = deserialize(
      schema,
      serialize(createSession(schema, { undoLimit: 3 }).add(ref('Tag', 'a'), { name: 'a' })),
    )
    expect([session.canUndo, session.add('Tag', { name: 'b' }).canUndo]).toEqual([false, true])
    expect(refusal(() => session.add(ref('Tag', 'a'), { name: 'b' })).code).toBe('duplicate-ref')
    expect(refusal(() => session.add('Tag', { name: 'a' })).code).toBe('identity-conflict')
  })

  it('still checks the version that was read', async () => {
    const { open, db, query } = await library()
    const store = open()
    const stored = serialize(await store.dispatch(actions.merge('Author', { id: 1, name: 'mine' })))
    await query('update author set version = 2 where id = 1')
    await expect(db.commit(deserialize(schema, stored))).rejects.toMatchObject({ code: 'stale-data' })
  })

  it('cannot be made between a flush and the end of its transaction', async () => {
    const store = (await library()).open()
    const tag = ref('Tag')
    await store.dispatch(actions.add(tag, { name: 'a' }))
    const flushed = await store.flush()
    expect(refusal(() => serialize(flushed)).message).toContain('Commit or roll back first')
    await store.dispatch(actions.delete(tag))
    expect(deserialize(schema, serialize(await store.commit())).wasDeleted(tag)).toBe(true)
  })
})

describe('reading a stored session', () => {
  const edited = (change: (file: ReturnType<typeof JSON.parse>) => void) => {
    const file = JSON.parse(VERSION_1)
    change(file)
    return file
  }
  const same = (session: Session<Library>) =>
    expect(serialize(session)).toBe(serialize(deserialize(schema, VERSION_1)))

  it('takes a byte-order mark, CRLF, and the parsed value', () => {
    same(deserialize(schema, `\uFEFF${VERSION_1.replaceAll('\n', '\r\n')}`))
    same(deserialize(schema, JSON.parse(VERSION_1)))
  })

  it('says so wherever the text is cut short', () => {
    const whole = VERSION_1.trim()
    for (let length = 1; length < whole.length; length += 7)
      expect(refusal(() => deserialize(schema, whole.slice(0, length))).message).toContain('cut short')
  })

  it.each([
    ['nothing', '', 'it is empty'],
    ['other text', '<html>', 'not JSON'],
    ['UTF-16', Buffer.from(VERSION_1, 'utf16le').toString(), 'UTF-16'],
    ['bytes', Buffer.from(VERSION_1), 'got an instance of Buffer'],
    ['other JSON', '{"a":1}', '"format"'],
    ['a newer version', edited((file) => (file.version = 99)), 'newer Varve'],
    ['an unknown state', edited((file) => (file.objects[1].state = 'lost')), 'objects[1]: expected a state'],
    ['an object twice', edited((file) => file.objects.push(file.objects[0])), 'same key'],
    ['a link to nowhere', edited((file) => (file.links[0].to = 99)), 'links: item 0'],
  ])('refuses %s', (_, given, message) => {
    expect(refusal(() => deserialize(schema, given))).toMatchObject({
      code: 'invalid-format',
      message: expect.stringContaining(message),
    })
  })

  it('raises only its own errors, whichever part is damaged', () => {
    const paths: string[][] = [[]]
    const valueAt = (file: unknown, path: string[]) =>
      path.reduce((value, name) => (value as never)[name], file) as Record<string, unknown>
    for (const path of paths) {
      const value = valueAt(JSON.parse(VERSION_1), path)
      if (typeof value === 'object' && value !== null) for (const name in value) paths.push([...path, name])
    }
    const outcomes = new Set<unknown>()
    for (const path of paths.slice(1)) {
      for (const damage of [undefined, null, 0, 'x', [], {}]) {
        const file = edited((file) => (valueAt(file, path.slice(0, -1))[path.at(-1)!] = damage))
        outcomes.add(orCode(() => (orCode(plan.bind(null, deserialize(schema, file) as never)), 'opens')))
      }
    }
    expect([...outcomes].sort()).toEqual(['invalid-format', 'opens', 'schema-mismatch'])
  })
})

describe('a stored session under a changed schema', () => {
  const id = integer().primaryKey().generated()
  const list = { id, title: text(), items: hasMany('Item', { inverse: 'list' }) }
  const item = {
    id,
    label: text(),
    note: text().nullable(),
    listId: integer(),
    list: belongsTo('List', { foreignKey: 'listId' }),
  }
  const withItem = (fields: object, table = 'item') =>
    defineSchema({ List: entity('list', list), Item: entity(table, fields as typeof item) })
  const original = createSession(withItem(item))
    .merge('List', { id: 1, title: 'a', items: [{ id: 1, label: 'stored', note: null }] }, { load: false })
    .add(ref('List', 'new'), { title: 'b', items: [{ label: 'new' }] })
  const stored = serialize(original)

  it('does not depend on the order of entities and columns', () => {
    const reversed = <T extends object>(fields: T) =>
      Object.fromEntries(Object.entries(fields).reverse()) as T
    const session = deserialize(
      defineSchema({ Item: entity('item', reversed(item)), List: entity('list', reversed(list)) }),
      stored,
    )
    expect(session.readAll('List', { items: true })).toEqual(original.readAll('List', { items: true }))
  })

  it('takes a new nullable column as null, but does not trust that of a stored row', () => {
    const session = deserialize(
      withItem({ ...item, hue: text().nullable(), rank: integer().default(7) }),
      stored,
    )
    const [old, added] = session.readAll('Item')
    expect([old, added]).toMatchObject([{ hue: null }, { hue: null, rank: 7 }])
    expect(session.isExpired(old!)).toBe(true)
    expect(explain(plan(session))).not.toContain('update')
  })

  it('takes a relation that was added over a column', () => {
    const bare = defineSchema({
      List: entity('list', { id, title: text() }),
      Item: entity('item', { id, label: text(), note: item.note, listId: integer() }),
    })
    const draft = createSession(bare)
      .add('List', { id: 5, title: 'a' })
      .add('Item', { label: 'x', listId: 5 })
    expect(deserialize(withItem(item), serialize(draft)).readAll('List', { items: true })).toMatchObject([
      { items: [{ label: 'x' }] },
    ])
    expect(refusal(() => deserialize(bare, stored)).message).toContain(
      "foreign key 'List(listId)', which is gone",
    )
  })

  it.each([
    ['a missing entity', defineSchema({ List: entity('list', { id, title: text() }) }), "no entity 'Item'"],
    ['another table', withItem(item, 'entry'), "table of Item was 'item' and is now 'entry'"],
    [
      'a missing column',
      withItem(Object.fromEntries(Object.entries(item).filter(([name]) => name !== 'label'))),
      "no column 'label'",
    ],
    [
      'another type',
      withItem({ ...item, label: integer() }),
      "type of Item.label was 'text' and is now 'integer'",
    ],
    ['another column name', withItem({ ...item, label: text().column('name') }), 'column name of Item.label'],
    ['a shorter text', withItem({ ...item, label: text({ length: 3 }) }), 'Item.label expected at most 3'],
    ['a column that is no longer nullable', withItem({ ...item, note: text() }), 'Item.note is not nullable'],
    ['a new required column', withItem({ ...item, hue: text() }), 'Item.hue is new'],
    ['another key', withItem({ ...item, label: text().primaryKey() }), 'key of Item'],
    ['a new version column', withItem({ ...item, version: integer().version() }), 'version column of Item'],
  ])('names %s', (_, changed, message) => {
    expect(refusal(() => deserialize(changed as never, stored))).toMatchObject({
      code: 'schema-mismatch',
      message: expect.stringContaining(message),
    })
  })
})
