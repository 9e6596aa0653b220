// What must compile and what must not. This is type-checked against the packed package, and never run.
import type { ControlledTransaction, Insertable, Kysely, Selectable, Transaction } from 'kysely'
import {
  array,
  belongsTo,
  bigint,
  boolean,
  bytes,
  createActions,
  createSession,
  custom,
  databaseNow,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  hasOne,
  increment,
  integer,
  json,
  jsonNull,
  manyToMany,
  type NewData,
  numeric,
  type Read,
  ref,
  type Ref,
  subtype,
  text,
  timestamptz,
  uuid,
  view,
} from 'varve'
import { connect, type Database, type HookListener, type Store, type Tables } from 'varve/kysely'
import { z } from 'zod'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...mismatch: Same<Actual, Expected> extends true ? [] : [never]): void
}

export const schema = defineSchema({
  Author: entity('writer', {
    id: integer().primaryKey().generated(),
    name: text(),
    nickName: text().nullable(),
    homePage: custom(text(), { encode: (url: URL) => url.href, decode: (href) => new URL(href) }).nullable(),
    profile: json<{ tags: string[] }>().default({ tags: [] }),
    anything: json().nullable(),
    version: integer().version(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
    desk: hasOne('Desk', { foreignKey: 'authorId' }),
  }),
  Book: entity({
    id: bigint().primaryKey().generated(),
    authorId: integer(),
    editorId: integer().nullable(),
    title: text().column('name'),
    price: numeric().default('0'),
    status: enumeration(['draft', 'sold']).default('draft'),
    ratings: array(integer().nullable()).default([]),
    cover: bytes().nullable(),
    printedAt: timestamptz().defaultSql('now()'),
    isLong: boolean().computed('length(name) > 9'),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    editor: belongsTo('Author', { foreignKey: 'editorId' }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_id' }),
  }),
  Desk: entity({ room: text().primaryKey(), seat: integer().primaryKey(), authorId: integer() }),
  Tag: entity({ id: uuid().primaryKey() }),
})
type S = typeof schema

export const ada = ref('Author')
export const session = createSession(schema)
export const actions = createActions(schema)
const book = ref('Book')
declare const store: Store<S>
declare const body: unknown

// Reads
export const author = session.read(ada, { books: { author: true, editor: true }, desk: true })
typeOf(author.name).is<string>()
typeOf(author.nickName).is<string | null>()
typeOf(author.homePage).is<URL | null>()
typeOf(author.profile.tags).is<readonly string[]>()
typeOf(author.books[0]!.id).is<bigint>()
typeOf(author.books[0]!.price).is<string>()
typeOf(author.books[0]!.status).is<'draft' | 'sold'>()
typeOf(author.books[0]!.ratings).is<readonly (number | null)[]>()
typeOf(author.books[0]!.author.name).is<string>()
typeOf(author.books[0]!.editor?.name).is<string | undefined>()
typeOf(author.desk?.seat).is<number | undefined>()
typeOf(session.refOf(author)).is<Ref<'Author'>>()
export const plain: Read<S, 'Author'> = author
// @ts-expect-error a relation that was not asked for
void session.read(ada).books
// @ts-expect-error a misspelt relation
session.read(ada, { boks: true })
// @ts-expect-error a misspelt relation beside a right one, deep down
session.read(ada, { books: { author: true, tag: true } })
// @ts-expect-error a read is frozen
author.name = 'x'
// @ts-expect-error a collection is frozen
author.books.push(author.books[0]!)

// New objects
export const data: NewData<S, 'Author'> = {
  name: 'Ada',
  books: [{ title: 'Notes', price: 1.5 }, book],
  desk: { room: 'a', seat: 1 },
}
session
  .add(ada, data)
  .add('Book', { title: 'T', author })
  .add(book, { title: 'T', authorId: 1, printedAt: new Date() })
  .add(author)
session
  .addAll('Tag', [{ id: '' }])
  .addAll([ada, author, book])
  .add('Author', { name: '', anything: jsonNull })
// @ts-expect-error a misspelt entity
session.add('Autor', { name: 'Ada' })
// @ts-expect-error a ref of no entity
session.add(ref('Autor'), { name: 'Ada' })
// @ts-expect-error a missing required value
session.add(ada, {})
// @ts-expect-error a missing required value in a nested object
session.add(ada, { name: 'Ada', books: [{ price: 1 }] })
// @ts-expect-error a misspelt attribute
session.add(ada, { name: 'Ada', nickname: 'A' })
// @ts-expect-error a wrong type
session.add(ada, { name: 1 })
// @ts-expect-error an unknown label
session.add('Book', { title: 'T', status: 'lost' })
// @ts-expect-error a computed column
session.add('Book', { title: 'T', isLong: true })
// @ts-expect-error an object of another entity
session.add('Book', { title: 'T', author: book })

// Edits
session
  .update(ada, { nickName: null })
  .update(book, { price: increment('1.5'), printedAt: databaseNow(), editor: null })
session
  .update(author, (draft) => void draft.profile.tags.push('new'))
  .update(ada, (draft) => (draft.name += '!'))
session.link(ada, 'books', book).unlink(book, 'editor').deleteAll(author.books).expire(ada, ['name', 'books'])
// @ts-expect-error null for a column that is not nullable
session.update(ada, { name: null })
// @ts-expect-error the version is Varve's
session.update(ada, { version: 2 })
// @ts-expect-error the version is Varve's in a recipe too
session.update(ada, (draft) => void draft.version++)
// @ts-expect-error text cannot be incremented
session.update(ada, { name: increment() })
// @ts-expect-error a target of the wrong entity
session.link(ada, 'books', ada)
// @ts-expect-error a column is no relation
session.link(ada, 'name', book)
// @ts-expect-error data is no handle
session.delete({ id: 1 })
// @ts-expect-error a string is no handle
session.delete('Author:ada')

// Merge
session
  .merge('Author', author)
  .mergeAll('Author', [{ id: null, books: [{ id: '1' }] }], { by: { Author: 'name' } })
actions.merge(ada, body, { allow: { name: true, books: { title: true, $adopt: true, tags: true } } })
// @ts-expect-error data of an unknown type needs allow
actions.merge('Author', body)
// @ts-expect-error a misspelt name in allow
actions.merge('Author', body, { allow: { name: true, books: { titel: true } } })
// @ts-expect-error a misspelt attribute in typed data
actions.merge('Author', { id: 1, nam: 'x' })

// Queries
export const found = await store.find('Book', {
  where: (eb) =>
    eb.and([
      eb('name', 'like', 'N%'),
      eb.exists(eb.selectFrom('book_tag').select('tag_id').whereRef('book_id', '=', 'book.id')),
    ]),
  orderBy: [['printedAt', 'desc'], 'title'],
  include: { tags: true },
})
typeOf(found[0]!.tags[0]!.id).is<string>()
typeOf((await store.get('Desk', { room: 'a', seat: 1 }))?.authorId).is<number | undefined>()
await store.find('Author', { where: { nickName: null } })
store.on('pendingToPersistent', (event) => event.entity === 'Book' && event.session.read(event.ref).title)
// @ts-expect-error half of a composite key
await store.get('Desk', { room: 'a' })
// @ts-expect-error one value for a composite key
await store.get('Desk', 'a')
// @ts-expect-error a key that may be undefined
await store.get('Author', undefined)
// @ts-expect-error an expression names columns as the database does
await store.find('Book', { where: (eb) => eb('title', '=', 'x') })
// @ts-expect-error a misspelt event
store.on('pendingToPersisted', () => {})

export const stamp: HookListener<S, 'beforeFlush'> = ({ session }) => session.dirty
store.on('beforeFlush', stamp)

// Kysely's own types
declare const kysely: Kysely<Tables<S>>
declare const row: Selectable<Tables<S>['writer']>
declare const tableName: keyof Tables<S>
typeOf(tableName).is<'writer' | 'book' | 'desk' | 'tag' | 'book_tag'>()
typeOf(row.nick_name).is<string | null>()
export const inserted: Insertable<Tables<S>['desk']> = { room: 'a', seat: 1, author_id: 1 }
export const [next, one] = await connect(kysely).get(session, 'Author', 1)
declare const inner: Transaction<Tables<S>>
declare const controlled: ControlledTransaction<Tables<S>, ['first']>
typeOf(connect(kysely)).is<Database<Tables<S>>>()
typeOf(connect(inner)).is<Database<Tables<S>>>()
typeOf(connect(controlled)).is<Database<Tables<S>>>()
connect<Tables<S>, ['first']>(controlled)
// @ts-expect-error a part of Kysely is no instance
connect(kysely.schema)

export const spread = defineSchema({
  Person: entity(
    {
      id: integer().primaryKey(),
      pals: manyToMany('Person', { through: 'pal', schema: 'hr', ownKey: 'a', targetKey: 'b' }),
    },
    { schema: 'sales' },
  ),
  Shop: entity('shops', { id: integer().primaryKey() }, { schema: String('known only at run time') }),
})
declare const qualified: keyof Tables<typeof spread>
typeOf(qualified).is<'person' | 'sales.person' | 'pal' | 'hr.pal' | 'shops'>()
// @ts-expect-error a missing await
connect(kysely).commit(session).read(ada)

// @ts-expect-error a misspelt option of a relation
hasMany('Book', { inverse: 'author', cascades: ['all'] })
// @ts-expect-error a misspelt cascade
hasMany('Book', { inverse: 'author', cascade: ['delete-orphans'] })
// @ts-expect-error a default of the wrong type
integer().default('1')

// Validators
export const checked = defineSchema({
  Page: entity({
    id: integer().primaryKey().validate(z.number().min(1)),
    views: integer().validate(z.number()).default(0),
    look: json().validate(
      z.object({ theme: z.enum(['light', 'dark']).default('light'), font: z.string().optional() }),
    ),
  }),
})
const page = ref('Page')
const pages = createSession(checked).add(page, { id: 1, look: {} })
typeOf(pages.read(page).look.theme).is<'light' | 'dark'>()
// @ts-expect-error not what the validator takes
pages.update(page, { look: { theme: 'blue' } })
// @ts-expect-error a validator cannot check a sum
pages.update(page, { views: increment() })
// @ts-expect-error a validator of another type
integer().validate(z.string())

// Hidden columns, subtypes and views
export const till = defineSchema({
  Shop: entity({
    id: integer().primaryKey(),
    secret: text().hidden(),
    payments: hasMany('Payment', { foreignKey: 'shopId' }),
    sales: hasOne('Sales', { foreignKey: 'shopId' }),
  }),
  Payment: entity({ id: integer().primaryKey(), kind: text(), shopId: integer() }),
  Cash: subtype('Payment', { kind: 'cash' }, {}),
  Card: subtype('Payment', { kind: 'card' }, { last4: text() }),
  Sales: view({ shopId: integer().primaryKey(), total: numeric() }),
})
const tills = createSession(till)
export const shops = tills.readAll('Shop', { secret: true, payments: true, sales: true })
export const payments = tills.readAll('Payment')
for (const payment of shops[0]!.payments) {
  typeOf(payment.kind).is<'cash' | 'card'>()
  tills.update(payment, { shopId: 2 }).link(shops[0]!, 'payments', payment)
  if (payment.kind === 'card') tills.update(payment, (draft) => void (draft.last4 = payment.last4))
  // @ts-expect-error only a card has it
  else tills.update(payment, { last4: '' })
}
tills.add('Shop', { id: 1, secret: '', payments: [{ id: 1, kind: 'card', last4: '' }, ref('Cash')] })
export const drop = <E extends 'Shop' | 'Payment' | 'Card'>(object: Read<typeof till, E>) =>
  tills.delete(object)
// @ts-expect-error a card needs its own columns
tills.add('Payment', { id: 1, kind: 'card', shopId: 1 })
// @ts-expect-error a view cannot be edited
tills.delete(shops[0]!.sales!)
// @ts-expect-error hidden unless it is included
void tills.readAll('Shop')[0]!.secret
