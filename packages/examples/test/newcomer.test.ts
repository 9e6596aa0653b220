// The mistakes of a first day. Each message must name the fix. A @ts-expect-error marks one that the compiler
// catches too, so that only JavaScript gets as far as the message.
import { PGlite } from '@electric-sql/pglite'
import { Kysely } from 'kysely'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  date,
  defineSchema,
  entity,
  hasMany,
  integer,
  numeric,
  ref,
  text,
  VarveError,
} from 'varve'
import { connect, createTables, pgliteDialect, type Tables } from 'varve/kysely'
import { sessionWith } from 'varve/testing'

const id = integer().primaryKey().generated()
const Book = entity({
  id,
  title: text(),
  price: numeric({ precision: 6, scale: 2 }).default('0'),
  authorId: integer(),
  author: belongsTo('Author', { foreignKey: 'authorId' }),
})
const schema = defineSchema({
  Author: entity({
    id,
    name: text(),
    born: date().nullable(),
    version: integer().version(),
    books: hasMany('Book', { inverse: 'author' }),
  }),
  Book,
})
const actions = createActions(schema)
const empty = createSession(schema)
const held = sessionWith(schema, {
  Author: [{ id: 1, name: 'Ada', born: null, version: 1 }],
  Book: [{ id: 1, title: 'Notes', price: '1.00', authorId: 1 }],
})
const ada = held.read(held.lookUp('Author', 1)!)
const notes = held.read(held.lookUp('Book', 1)!)

const kysely = new Kysely<Tables<typeof schema>>({ dialect: pgliteDialect(new PGlite(), { waitMs: 100 }) })
const db = connect(kysely)
beforeAll(async () => {
  await createTables(kysely, schema)
  await db.commit(empty.add('Author', { name: 'Ada' }))
})
afterAll(() => kysely.destroy())

async function messageOf(mistake: () => unknown): Promise<string> {
  try {
    await mistake()
  } catch (error) {
    if (error instanceof VarveError) return error.message
    throw error
  }
  throw new Error('The mistake was accepted.')
}

/** Declares a test that the mistake is refused with a message that holds the fix. */
function tells(name: string, fix: string | RegExp, mistake: () => unknown): void {
  it(`names the fix for ${name}`, async () => expect(await messageOf(mistake)).toMatch(fix))
}

describe('a session is a value', () => {
  tells('dropping the returned session', 'keep the returned one', () => {
    const bob = ref('Author')
    empty.add(bob, { name: 'Bob' })
    empty.read(bob)
  })
  tells('committing an old value again', 'Go on with the returned session', async () => {
    const draft = empty.add('Author', { name: 'Bob' })
    await db.commit(draft)
    await db.commit(draft)
  })
  tells('reading an unloaded relation', 'store.load(object, { books: true })', () =>
    held.read(ada, { books: true }),
  )
  tells('replacing an unloaded collection', 'store.dispatch(action)', () => held.update(ada, { books: [] }))
  tells('asking for changes that were not tracked', 'trackChanges: true', () => changesOf(held))
})

describe('async code', () => {
  tells('a get with no await', 'is an await missing?', () =>
    // @ts-expect-error A promise is no handle.
    db.transaction(schema, (store) => store.dispatch(actions.delete(store.get('Author', 1)))),
  )
  // @ts-expect-error A promise is no session.
  tells('a commit with no await', 'is an await missing?', () => db.commit(db.commit(empty)))
  tells('a body with no await', 'is an await missing?', () =>
    actions.merge(ada, Promise.resolve({ name: 'Bob' }), { allow: { name: true } }),
  )
  tells('a store that outlives its transaction', 'Is an await missing inside it?', async () => {
    const store = await db.transaction(schema, (given) => given)
    await store.find('Author')
  })
  tells('a get that found nothing', 'there is no such row', () =>
    // @ts-expect-error It may be undefined.
    db.transaction(schema, async (store) => actions.delete(await store.get('Author', 999))),
  )
  tells('taking the pair of a read for a session', '[session, result]', async () => {
    const pair = await db.find(empty, 'Author')
    await db.close(pair[0])
    // @ts-expect-error A pair is no session.
    await db.commit(pair)
  })
  tells('a session that is never ended', 'end each session with commit, rollback or close', async () => {
    const [open] = await db.find(empty, 'Author')
    await db.transaction(schema, (store) => store.find('Author')).finally(() => db.close(open))
  })
  tells('the outer Kysely inside a transaction', 'store.execute()', () =>
    db.transaction(schema, async (store) => {
      await store.find('Author')
      await kysely.selectFrom('author').selectAll().execute()
    }),
  )
})

describe('data', () => {
  tells('a spread copy as the object to update', 'pass the original', () =>
    held.update({ ...ada }, { name: 'Bob' }),
  )
  tells('a spread copy with its key as a new object', 'Use merge', () => held.add('Book', { ...notes }))
  tells('a Date for a date column', "pass text such as '2024-03-10'", () =>
    // @ts-expect-error A date is text.
    held.update(ada, { born: new Date(1) }),
  )
  tells('money summed in floats', 'pass it as a string', () => held.update(notes, { price: 0.1 + 0.2 }))
  // @ts-expect-error There is no such attribute.
  tells('a misspelt attribute', "Did you mean 'name'?", () => held.update(ada, { nmae: 'Bob' }))
  tells("a table's name for an entity's", "Did you mean 'Author'?", () =>
    // @ts-expect-error There is no such entity.
    empty.add('author', { name: 'Bob' }),
  )
})

describe('schemas and options', () => {
  tells('a wrong inverse', "Did you mean 'author'?", () =>
    defineSchema({ Author: entity({ id, books: hasMany('Book', { inverse: 'autor' }) }), Book }),
  )
  tells('a foreign key as the inverse', 'Choose from: author', () =>
    defineSchema({ Author: entity({ id, books: hasMany('Book', { inverse: 'authorId' }) }), Book }),
  )
  tells('a column type that is not called', 'text(), not text', () =>
    // @ts-expect-error A function is no column.
    defineSchema({ Tag: entity({ id, name: text }) }),
  )
  tells('a misspelt session option', "Did you mean 'autoflush'?", () =>
    // @ts-expect-error There is no such option.
    createSession(schema, { autoFlush: false }),
  )
  // @ts-expect-error There is no such option.
  tells('a misspelt allow', "Did you mean 'allow'?", () => actions.merge(ada, {}, { alow: { name: true } }))
  tells('a misspelt include', "Did you mean 'include'?", () =>
    // @ts-expect-error There is no such option.
    db.find(empty, 'Author', { includes: { books: true } }),
  )
  // @ts-expect-error It takes an object.
  tells('a list as the include', '{ books: true }', () => db.find(empty, 'Author', { include: ['books'] }))
  tells('an object as the order', "[['name', 'desc']]", () =>
    // @ts-expect-error A direction goes in a pair.
    db.find(empty, 'Author', { orderBy: { name: 'desc' } }),
  )
  // @ts-expect-error An attribute takes one value.
  tells('a list in where', "eb('id', 'in'", () => db.find(empty, 'Author', { where: { id: [1, 2] } }))
  // @ts-expect-error It takes an object.
  tells('an entity in place of an object', 'get the object first', () => empty.delete('Author'))
  tells('an object of another transaction', 'get the row again there', () =>
    empty.delete('Author#1' as never),
  )
  tells('a bare direction', "[['name', 'desc']]", () =>
    // @ts-expect-error A direction goes in a pair of its own.
    db.find(empty, 'Author', { orderBy: ['name', 'desc'] }),
  )
})
