import { Cascade, Collection, EntitySchema, MikroORM, type EntityManager } from '@mikro-orm/postgresql'
import type { OpenContender } from '../contender.ts'
import { POOL_OPTIONS } from '../driver.ts'
import { byId, keysOf } from '../graph.ts'
import type { BookDocument, Profile } from '../model.ts'
import { orderEntities, placeOrder } from './mikro-orm-order.ts'

class Author {
  id!: number
  name!: string
  email!: string
  born!: string
  profile!: Profile
  books = new Collection<Book>(this)
}

class Book {
  id!: number
  author!: Author
  title!: string
  price!: string
  publishedAt!: Date
  reviews = new Collection<Review>(this)
}

class Review {
  id!: number
  book!: Book
  rating!: number
  body!: string
}

const key = { type: 'integer', primary: true } as const
const owned = { cascade: [Cascade.ALL], orphanRemoval: true }

const entities = [
  new EntitySchema({
    class: Author,
    properties: {
      id: key,
      name: { type: 'text' },
      email: { type: 'text' },
      born: { type: 'date' },
      profile: { type: 'json' },
      books: { kind: '1:m', entity: () => Book, mappedBy: 'author', ...owned },
    },
  }),
  new EntitySchema({
    class: Book,
    properties: {
      id: key,
      author: { kind: 'm:1', entity: () => Author },
      title: { type: 'text' },
      price: { type: 'decimal', precision: 10, scale: 2 },
      publishedAt: { type: 'datetime' },
      reviews: { kind: '1:m', entity: () => Review, mappedBy: 'book', ...owned },
    },
  }),
  new EntitySchema({
    class: Review,
    properties: {
      id: key,
      book: { kind: 'm:1', entity: () => Book },
      rating: { type: 'integer' },
      body: { type: 'text' },
    },
  }),
]

const loadGraph = (em: EntityManager, ids?: number[]): Promise<Author[]> =>
  em.find(Author, ids ?? {}, { populate: ['books.reviews'] })

/** Unlike `em.transactional`, this does not copy the identity map into a fork. The commit flushes. */
async function transaction<T>(em: EntityManager, work: (em: EntityManager) => Promise<T>): Promise<T> {
  await em.begin()
  try {
    const result = await work(em)
    await em.commit()
    return result
  } catch (error) {
    await em.rollback()
    throw error
  }
}

function mergeBook(
  em: EntityManager,
  book: Book,
  { title, price, publishedAt, reviews }: BookDocument,
): void {
  Object.assign(book, { title, price, publishedAt: new Date(publishedAt) })
  const unseen = byId(book.reviews)
  for (const { id, rating, body } of reviews) {
    if (id === undefined) {
      book.reviews.add(em.create(Review, { book, rating, body }))
    } else {
      Object.assign(unseen.get(id)!, { rating, body })
      unseen.delete(id)
    }
  }
  for (const review of unseen.values()) book.reviews.remove(review)
}

export const open: OpenContender = async (url) => {
  const orm = await MikroORM.init({
    entities: [...entities, ...orderEntities],
    clientUrl: url,
    driverOptions: POOL_OPTIONS,
    batchSize: 1000,
    loadStrategy: 'select-in',
    flushMode: 'commit',
  })

  return {
    async insert(authors) {
      const created = await transaction(orm.em.fork(), async (em) =>
        authors.map((author) => em.create(Author, author)),
      )
      return keysOf(created)
    },

    // Plain property reads, which cost less than the library's serializer.
    load: async () =>
      (await loadGraph(orm.em.fork())).map(({ id, name, email, born, profile, books }) => ({
        id,
        name,
        email,
        born,
        profile,
        books: books.map(({ id, title, price, publishedAt, reviews }) => ({
          id,
          title,
          price,
          publishedAt,
          reviews: reviews.map(({ id, rating, body }) => ({ id, rating, body })),
        })),
      })),

    update: (revise) =>
      transaction(orm.em.fork(), async (em) => {
        for (const book of await em.findAll(Book)) Object.assign(book, revise(book))
      }),

    merge: (document) =>
      transaction(orm.em.fork(), async (em) => {
        const ids = document.map(({ id }) => id)
        const authors = byId(await loadGraph(em, ids))
        for (const { id, books, ...fields } of document) {
          const stored = byId(Object.assign(authors.get(id)!, fields).books)
          for (const book of books) mergeBook(em, stored.get(book.id)!, book)
        }
      }),

    // The cascade reaches loaded objects only.
    delete: () =>
      transaction(orm.em.fork(), async (em) => {
        em.remove(await loadGraph(em))
      }),

    async small({ authorId, bookId, title, added }) {
      const book = await transaction(orm.em.fork(), async (em) => {
        const author = await em.findOneOrFail(Author, authorId, { populate: ['books'], strategy: 'joined' })
        author.books.find(({ id }) => id === bookId)!.title = title
        return em.create(Book, { ...added, author })
      })
      return book.id
    },

    order: (request) => transaction(orm.em.fork(), (em) => placeOrder(em, request)),

    async sparse(edits) {
      const em = orm.em.fork()
      const books = byId((await loadGraph(em)).flatMap((author) => author.books.getItems()))
      return () =>
        transaction(em, async () => {
          for (const { bookId, title } of edits) {
            books.get(bookId)!.title = title
            await em.flush()
          }
        })
    },

    async hold() {
      const em = orm.em.fork()
      await loadGraph(em)
      return em
    },

    close: () => orm.close(),
  }
}
