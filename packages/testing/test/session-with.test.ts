import {
  belongsTo,
  boolean,
  custom,
  defineSchema,
  entity,
  enumeration,
  integer,
  plan,
  text,
  uuid,
} from 'varve'
import { sessionWith } from 'varve/testing'
import { expect, test } from 'vitest'
import { schema } from './shop.js'

const rows = {
  Author: [
    {
      id: 1,
      name: 'Ada',
      books: [
        { id: 7, title: 'Notes', tags: [{ name: 'maths' }] },
        { id: 8, title: 'Letters', tags: [] },
      ],
    },
  ],
  Tag: [{ name: 'maths' }, { name: 'verse' }],
}

test('the rows are persistent and linked, with nothing to flush or to undo', () => {
  const session = sessionWith(schema, rows, { undoLimit: 5 })
  expect(session.identityMap.toSorted()).toEqual(['Author#1', 'Book#7', 'Book#8', 'Tag#maths', 'Tag#verse'])
  expect(session.read(session.lookUp('Book', 7)!, { author: true, tags: true })).toMatchObject({
    authorId: 1,
    author: { name: 'Ada' },
    tags: [{ name: 'maths' }],
  })
  expect(plan(session).steps).toEqual([])
  expect(session.canUndo).toBe(false)
})

test('an edit is planned with no database', () => {
  const session = sessionWith(schema, rows)
  const edited = session.unlink(session.lookUp('Author', 1)!, 'books', session.lookUp('Book', 8)!)
  expect(plan(edited).steps.filter(({ kind }) => kind === 'delete')).toMatchObject([
    { entity: 'Book', rows: [{ key: [8] }] },
  ])
})

test('a row without its key, or an unknown entity, is refused', () => {
  expect(() => sessionWith(schema, { Author: [{ name: 'Ada' }] })).toThrow(/has no key/)
  expect(() => sessionWith(schema, { Autor: [] } as never)).toThrow(/Did you mean 'Author'/)
})

test('an error names the row and what it lacks', () => {
  expect(() =>
    sessionWith(schema, { Author: [{ id: 1, books: [{ id: 7 }, { title: 'Keyless' }] }] }),
  ).toThrow(/Book at Author\[0\]\.books\[1\] has no key: it lacks id\. .*fill: true/)
  const complete = (given: object) => () => sessionWith(schema, given, { complete: true })
  expect(complete({ Book: [{ id: 7 }] })).toThrow(/Book 7 lacks title, authorId/)
  expect(complete({ Book: [{ id: 7, title: 'Notes', authorId: 5 }] })).toThrow(
    /Author 5 is missing, which a Book refers to/,
  )
  expect(() => sessionWith(schema, {}, { compete: true } as never)).toThrow(/Did you mean 'complete'/)
  expect(() => sessionWith(schema, {}, { fill: 1 } as never)).toThrow(/are booleans/)
})

test('complete rows need no database to merge, by key or by a unique value, or to delete', () => {
  const given = {
    Author: [{ id: 1, name: 'Ada', email: 'ada@example.com' }],
    Book: [{ id: 7, title: 'Notes', authorId: 1 }],
  }
  expect(() => sessionWith(schema, given).merge('Author', { id: 2, name: 'Mary' })).toThrow(
    /needs the row of Author 2/,
  )
  const session = sessionWith(schema, given, { complete: true })
  const writes = (edited: typeof session) => plan(edited).steps.map((step) => `${step.kind} ${step.entity}`)
  const by = { by: { Author: 'email' } } as const
  expect(
    writes(session.merge('Author', { id: 2, name: 'Mary', books: [{ id: 8, title: 'Letters' }] })),
  ).toEqual(['insert Author', 'insert Book'])
  expect(writes(session.merge('Author', { email: 'mary@example.com', name: 'Mary' }, by))).toEqual([
    'insert Author',
  ])
  expect(writes(session.merge('Author', { email: 'ada@example.com', name: 'Countess' }, by))).toEqual([
    'update Author',
  ])
  expect(writes(session.merge('Book', { id: 7, tags: [{ name: 'new' }] }))).toEqual([
    'insert Tag',
    'link Book',
  ])
  const ada = session.lookUp('Author', 1)!
  expect(session.read(ada, { books: { tags: true } })).toMatchObject({
    seenAt: null,
    books: [{ id: 7, tags: [] }],
  })
  expect(writes(session.delete(ada))).toEqual(expect.arrayContaining(['delete Book', 'delete Author']))
  // A row that has left the session is still in the database.
  expect(() => session.expunge(ada).merge('Author', { id: 1, name: 'Ada' })).toThrow(
    /needs the row of Author 1/,
  )
})

test('fill makes up keys, required columns and missing parents, and leaves what is given', () => {
  const session = sessionWith(
    schema,
    { Author: [{ books: [{ price: '9.50' }, { id: 1 }] }, { id: 1 }], Book: [{ id: 1, title: 'Notes' }, {}] },
    { complete: true, fill: true },
  )
  expect(
    session
      .readAll('Author')
      .map(({ id }) => id)
      .sort(),
  ).toEqual([1, 2, 3])
  expect(session.read(session.lookUp('Author', 2)!, { books: true })).toMatchObject({
    name: expect.stringMatching(/^name-\d$/),
    email: null,
    books: expect.arrayContaining([
      { id: 2, title: 'title-1', price: '9.50', authorId: 2 },
      { id: 1, title: 'Notes', price: null, authorId: 2 },
    ]),
  })
  expect(session.read(session.lookUp('Book', 3)!, { author: true }).author).toMatchObject({ id: 3 })
  expect(plan(session).steps).toEqual([])
})

test('fill knows each type and default, ends a ring of required parents, and says what it cannot make up', () => {
  const address = custom(text(), { encode: (url: URL) => url.href, decode: (href) => new URL(href) })
  const odd = defineSchema({
    Node: entity({
      id: uuid().primaryKey(),
      isOn: boolean(),
      kind: enumeration(['a', 'b']),
      letter: text({ length: 1 }),
      size: integer().default(7),
      version: integer().version(),
      nextId: uuid(),
      next: belongsTo('Node', { foreignKey: 'nextId' }),
    }),
    Page: entity({ id: integer().primaryKey(), address }),
  })
  const nodes = sessionWith(odd, { Node: [{}] }, { complete: true, fill: true }).readAll('Node')
  expect(nodes).toHaveLength(3)
  for (const node of nodes) expect(node).toMatchObject({ isOn: false, kind: 'a', size: 7, version: 1 })
  expect(() => sessionWith(odd, { Page: [{}] }, { fill: true })).toThrow(/cannot fill Page.address/)
})

test('refuses data in which one part drops a link that another gives', () => {
  const given = (data: object) => () => sessionWith(schema, data as never, { complete: true, fill: true })
  const tagged = { Author: [{ id: 1, books: [{ id: 7, tags: [{ name: 'maths' }] }] }] }
  expect(given({ ...tagged, Book: [{ id: 7, tags: [] }] })).toThrow(
    /sessionWith.*Book 7 has Tag "maths" in tags/,
  )
  expect(given({ ...tagged, Book: [{ id: 7, author: { id: 2 } }] })).toThrow(/Author 1 has Book 7 in books/)
  expect(given({ ...tagged, Book: [{ id: 7, author: { id: 1 }, tags: [{ name: 'maths' }] }] })).not.toThrow()
})

test('names the entity whose rows are not a list, or that the schema lacks', () => {
  expect(() => sessionWith(schema, { Author: { id: 1 } } as never)).toThrow(
    /sessionWith.*rows of Author must be an array/,
  )
  expect(() => sessionWith(schema, { Authors: [] } as never)).toThrow(/sessionWith.*no entity 'Authors'/)
})
