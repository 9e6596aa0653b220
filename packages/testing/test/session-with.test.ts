import { plan } from 'varve'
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
