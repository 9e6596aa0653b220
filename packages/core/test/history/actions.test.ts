import {
  type Action,
  array,
  bigint,
  bytes,
  createActions,
  createSession,
  custom,
  databaseNow,
  date,
  defineSchema,
  deserialize,
  diff,
  entity,
  float,
  increment,
  integer,
  json,
  jsonNull,
  numeric,
  reduce,
  ref,
  serialize,
  type Session,
  text,
  timestamptz,
} from 'varve'
import { describe, expect, it } from 'vitest'
import { refusal } from '../../../../test/support/refusals.js'
import { actions, type Library, library, loadedSession, schema } from './library.js'

const viaJson = <T>(value: T): T => JSON.parse(JSON.stringify(value))

function expectStandard(action: Action) {
  expect(action.type).toMatch(/^varve\/\w+$/)
  expect(['type', 'payload']).toEqual(expect.arrayContaining(Object.keys(action)))
  expect(viaJson(action)).toStrictEqual(action)
}

describe('an action', () => {
  const start = loadedSession({ undoLimit: 5 })
    .create(ref('Tag', 'loose'), { name: 'loose' })
    .add('Tag', { name: 'undone' })
    .undo()
  const [ada, notes, maths] = [
    start.lookUp('Author', 1)!,
    start.lookUp('Book', 1)!,
    start.lookUp('Tag', 'maths')!,
  ]
  const other = createSession(schema).create(ref('Author', 'far'), {
    name: 'Far',
    books: [{ title: 'Away', tags: [{ name: 'x' }] }],
  })
  const each: Record<Exclude<keyof typeof actions, 'restore' | 'restoreAll'>, Action> = {
    create: actions.create(ref('Tag'), { name: 'a' }),
    add: actions.add('Author', { name: 'Cy', books: [{ title: 'Essays', tags: [maths] }] }),
    addAll: actions.addAll('Tag', [{ name: 'a' }, { name: 'b' }]),
    upsert: actions.upsert('Tag', { name: 'a' }),
    upsertAll: actions.upsertAll('Tag', [{ name: 'a' }], { onConflict: 'keep' }),
    adopt: actions.adopt(ref('Author', 'far'), other),
    update: actions.update(ada, { name: 'Countess', books: [notes, { title: 'New' }] }),
    link: actions.link(start.lookUp('Book', 2)!, 'tags', maths),
    unlink: actions.unlink(ada, 'desk'),
    delete: actions.delete(ada),
    deleteAll: actions.deleteAll([notes]),
    purge: actions.purge(ada),
    purgeAll: actions.purgeAll([notes]),
    merge: actions.merge(
      'Author',
      { id: 1, books: [{ id: 1, title: 'x' }] },
      { allow: { books: { title: true } } },
    ),
    mergeAll: actions.mergeAll('Book', [{ id: 1, sold: 4 }]),
    applyChanges: actions.applyChanges({
      format: 'varve/changes',
      version: 1,
      links: [],
      rows: [{ entity: 'Book', key: { id: 1 }, before: { id: 1, sold: 0 }, after: { id: 1, sold: 1 } }],
    }),
    expunge: actions.expunge(ada),
    expungeAll: actions.expungeAll(),
    expire: actions.expire(ada, ['name']),
    expireAll: actions.expireAll(),
    makeTransient: actions.makeTransient(notes),
    makeTransientToDetached: actions.makeTransientToDetached(ref('Tag', 'loose')),
    prune: actions.prune([notes]),
    configure: actions.configure({ info: { user: 1 } }),
    batch: actions.batch([actions.delete(notes), actions.add('Tag', { name: 'a' })]),
    undo: actions.undo(),
    redo: actions.redo(),
  }

  it.each(Object.keys(each))('from %s is a Flux standard action that does the same after JSON', (name) => {
    const action = each[name as keyof typeof each]
    expectStandard(action)
    expect(serialize(reduce(start, viaJson(action)))).toBe(serialize(reduce(start, action)))
    expect(serialize(reduce(start, action))).not.toBe(serialize(start))
  })

  it('that restores is one too', () => {
    const trash = defineSchema({
      Note: entity({ id: integer().primaryKey(), gone: timestamptz().nullable() }, { softDelete: 'gone' }),
    })
    const held = createSession(trash).merge('Note', { id: 1, gone: '2020-01-01T00:00:00Z' }, { load: false })
    const [note, { restore, restoreAll }] = [held.lookUp('Note', 1)!, createActions(trash)]
    for (const action of [restore(note), restoreAll([note])]) {
      expectStandard(action)
      expect(reduce(held, viaJson(action)).read(note).gone).toBeNull()
    }
  })

  it('that a store reports is one too, so that a log replays with no database', async () => {
    const store = (await library()).open()
    const log: Action[] = []
    store.on('action', ({ action }) => log.push(action))
    await store.dispatch(actions.merge('Author', { id: 1, books: [{ id: 1, tags: [] }, { title: 'New' }] }))
    await store.savepoint()
    await store.dispatch(actions.delete((await store.get('Author', 2))!))
    await store.flush()
    await store.rollbackSavepoint()
    await store.commit()
    log.forEach(expectStandard)
    expect(serialize(viaJson(log).reduce<Session<Library>>(reduce, createSession(schema)))).toBe(
      serialize(store.getState()),
    )
  })
})

describe('values in an action', () => {
  const samples = defineSchema({
    Sample: entity({
      id: integer().primaryKey(),
      at: timestamptz(),
      day: date(),
      big: bigint(),
      exact: numeric(),
      ratios: array(float()),
      blob: bytes(),
      doc: json<{ tags: string[] } | null>().nullable(),
      home: custom(text(), { encode: (url: URL) => url.href, decode: (href) => new URL(href) }),
    }),
  })
  const edits = createActions(samples)
  const sample = ref('Sample', 1)
  const data = {
    id: 1,
    at: new Date('2024-03-10T09:30:00.345Z'),
    day: '2024-03-10',
    big: 9007199254740993n,
    exact: '0.100000000000000000000000000001',
    ratios: [NaN, Infinity, -Infinity, -0, 0.1],
    blob: new Uint8Array([0, 92, 255]),
    doc: jsonNull,
    home: new URL('https://example.com/a'),
  }
  const added = reduce(createSession(samples), viaJson(edits.add(sample, data)))

  it('survive JSON exactly, and so does a session that holds them', () => {
    expectStandard(edits.add(sample, data))
    for (const session of [added, deserialize(samples, serialize(added))]) {
      expect({ ...session.read(sample) }).toEqual({
        ...data,
        at: expect.stringMatching(/^2024-03-10T09:30:00\.3450*Z$/),
      })
      expect(session.read(sample).doc).toBe(jsonNull)
    }
  })

  it('may be changes that the database works out', () => {
    const stored = createSession(samples).merge(sample, data, { load: false })
    const action = edits.update(sample, { big: increment(2n), at: databaseNow() })
    expectStandard(action)
    expect(
      diff(stored, deserialize(samples, serialize(reduce(stored, viaJson(action))))).objects[0]!.after!
        .values,
    ).toEqual({
      big: { $varve: 'increment', by: '2' },
      at: { $varve: 'now' },
    })
  })

  it('hold the change that a recipe made, and not the recipe', () => {
    const session = added.update(sample, { doc: { tags: ['a'] } })
    const action = edits.update(session.read(sample), (draft) => {
      ;(draft.doc as { tags: string[] }).tags.push('b')
      draft.blob[0] = 7
    })
    expectStandard(action)
    expect(action).toMatchObject(
      edits.update(sample, { doc: { tags: ['a', 'b'] }, blob: new Uint8Array([7, 92, 255]) }),
    )
  })

  it('are copied, so that a later change of the action changes no session', () => {
    const action = viaJson(edits.add(sample, data)) as Action & {
      payload: { objects: { values: { ratios: number[] } }[] }
    }
    const session = reduce(createSession(samples), action)
    action.payload.objects[0]!.values.ratios.length = 0
    expect(session.read(sample).ratios).toHaveLength(5)
  })

  it('are refused when an array contains itself', () => {
    const ratios: unknown[] = []
    ratios.push(ratios)
    const action = {
      type: 'varve/update',
      payload: { ref: sample, objects: [{ entity: 'Sample', values: { ratios } }] },
    } as const
    expect(refusal(() => reduce(added, action)).message).toContain('varve/update action is malformed')
  })
})

describe('a malformed action', () => {
  const session = loadedSession()
  const endless = { type: 'varve/batch', payload: { actions: [] as unknown[] } }
  endless.payload.actions.push(endless, endless)
  const wide = Array.from({ length: 30 }).reduce(
    (inner) => ({ type: 'varve/batch', payload: { actions: [inner, inner] } }),
    {
      type: 'varve/batch',
      payload: { actions: [] },
    },
  )
  const info: Record<string, unknown> = {}
  info['self'] = info
  const tags = (objects: unknown[], more = {}) => ({ origin: 'Tag:a', objects, ...more })
  const tag = { entity: 'Tag', values: { name: 'a' } }

  it.each([
    ['no object', undefined, 'invalid-action', 'Expected an action'],
    ['a function', actions.undo, 'invalid-action', 'got a function'],
    ['a misspelt type', { type: 'varve/delte' }, 'invalid-action', "Did you mean 'varve/delete'"],
    ['an inherited name as its type', { type: 'varve/constructor' }, 'invalid-action', 'There is no action'],
    ['no payload', { type: 'varve/delete' }, 'invalid-action', 'expected an object'],
    [
      'a number as a ref',
      { type: 'varve/delete', payload: { refs: [1] } },
      'invalid-action',
      'expected a ref',
    ],
    [
      'a value of the wrong type',
      { type: 'varve/add', payload: tags([{ ...tag, values: { name: 1 } }]) },
      'invalid-action',
      'expected a string',
    ],
    [
      'a link to no object',
      { type: 'varve/add', payload: tags([{ ...tag, links: { books: [4] } }]) },
      'invalid-action',
      'index',
    ],
    [
      'no names to match by',
      { type: 'varve/merge', payload: tags([tag], { by: { Tag: [Object.create(null)] } }) },
      'invalid-action',
      'a string',
    ],
    [
      'results that fit no plan',
      { type: 'varve/flushed', payload: { results: [[]] } },
      'invalid-action',
      'does not fit',
    ],
    [
      'an undo in a batch',
      { type: 'varve/batch', payload: { actions: [actions.undo()] } },
      'invalid-action',
      'cannot be in a batch',
    ],
    ['a batch that contains itself', endless, 'limit-exceeded', 'contains itself'],
    ['a batch that unfolds to a billion', wide, 'limit-exceeded', 'at most'],
    [
      'info that contains itself',
      { type: 'varve/configure', payload: { info } },
      'limit-exceeded',
      'contains itself',
    ],
    [
      'too many objects',
      { type: 'varve/add', payload: tags(new Array(1_000_001)) },
      'limit-exceeded',
      'limits.objects',
    ],
  ])('is refused: %s', (_, action, code, message) => {
    expect(refusal(() => reduce(session, action as Action))).toMatchObject({
      code,
      message: expect.stringContaining(message),
    })
  })

  it('is not one whose merge raised the limit for itself', () => {
    const small = defineSchema({ Tag: entity({ name: text().primaryKey() }) }, { limits: { objects: 1 } })
    const action = createActions(small).mergeAll('Tag', [{ name: 'a' }, { name: 'b' }], {
      load: false,
      limits: { objects: 2 },
    })
    expect(reduce(createSession(small), viaJson(action)).identityMap).toHaveLength(2)
  })
})

describe('an object that did not change', () => {
  const include = { books: { tags: true }, desk: true } as const
  const start = loadedSession({ undoLimit: 5 })
  const [ada, bo] = start.readAll('Author', include)

  it('reads as the same reference, at every depth', () => {
    const [nextAda, nextBo] = start.update(ada!.books[1]!, { title: 'Mail' }).readAll('Author', include)
    expect(nextBo).toBe(bo)
    expect(nextAda).not.toBe(ada)
    expect(nextAda!.desk).toBe(ada!.desk)
    expect(nextAda!.books[0]).toBe(ada!.books[0])
    expect(nextAda!.books[1]!.tags).toBe(ada!.books[1]!.tags)
  })

  it('does so after an undo, an expiry and an edit to the same value', () => {
    expect(start.update(ada!, { name: 'x' }).undo().read(ada!, include)).toBe(ada)
    expect(start.expireAll().read(ada!, include)).toBe(ada)
    expect(start.update(ada!, { name: 'Ada' })).toBe(start)
  })

  it('does so after a commit of other objects and a fresh read of its row', async () => {
    const store = (await library()).open()
    const before = (await store.get('Author', 1, { include }))!
    await store.dispatch(actions.merge('Author', { id: 2, name: 'Bob' }))
    await store.commit()
    expect(await store.get('Author', 1, { include })).toBe(before)
  })
})
