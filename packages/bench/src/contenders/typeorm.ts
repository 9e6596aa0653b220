import { DataSource, EntitySchema, type EntityManager } from 'typeorm'
import type { OpenContender } from '../contender.ts'
import { POOL_OPTIONS } from '../driver.ts'
import { byId, keysOf } from '../graph.ts'
import type { Author, Book, Review } from '../model.ts'
import { orderEntities, placeOrder } from './typeorm-order.ts'

// TypeORM's matching of objects to rows is quadratic in the size of a chunk.
const CHUNK = 50
const GRAPH_CHUNK = 10

const key = { type: 'integer', primary: true, generated: 'increment' } as const

const authors = new EntitySchema<Author>({
  name: 'author',
  columns: {
    id: key,
    name: { type: 'text' },
    email: { type: 'text' },
    born: { type: 'date' },
    profile: { type: 'jsonb' },
  },
  relations: { books: { type: 'one-to-many', target: 'book', inverseSide: 'author', cascade: true } },
})

const books = new EntitySchema<Book & { author: Author }>({
  name: 'book',
  columns: {
    id: key,
    title: { type: 'text' },
    price: { type: 'numeric', precision: 10, scale: 2 },
    publishedAt: { type: 'timestamptz', name: 'published_at' },
  },
  relations: {
    author: {
      type: 'many-to-one',
      target: 'author',
      inverseSide: 'books',
      joinColumn: { name: 'author_id' },
      orphanedRowAction: 'delete',
    },
    reviews: { type: 'one-to-many', target: 'review', inverseSide: 'book', cascade: true },
  },
})

const reviews = new EntitySchema<Review & { book: Book }>({
  name: 'review',
  columns: { id: key, rating: { type: 'integer' }, body: { type: 'text' } },
  relations: {
    book: {
      type: 'many-to-one',
      target: 'book',
      inverseSide: 'reviews',
      joinColumn: { name: 'book_id' },
      orphanedRowAction: 'delete',
    },
  },
})

const loadGraph = (manager: EntityManager): Promise<Author[]> =>
  manager.find(authors, { relations: { books: { reviews: true } }, relationLoadStrategy: 'join' })

/** TypeORM tracks nothing: `save` reads the rows again to find what changed, so only graphs go through it. */
export const open: OpenContender = async (url) => {
  const source = new DataSource({
    type: 'postgres',
    url,
    entities: [authors, books, reviews, ...orderEntities],
    extra: POOL_OPTIONS,
  })
  await source.initialize()

  return {
    load: () => loadGraph(source.manager),
    hold: () => loadGraph(source.manager),
    close: () => source.destroy(),

    // `save` writes the generated keys into the objects it is given.
    insert: (graph) =>
      source.transaction(async (manager) =>
        keysOf(await manager.save(authors, graph as Author[], { chunk: CHUNK })),
      ),

    update: (revise) =>
      source.transaction(async (manager) => {
        for (const book of await manager.find(books)) await manager.update(books, book.id, revise(book))
      }),

    merge: (document) =>
      source.transaction(async (manager) => {
        const revived = document.map((author) => ({
          ...author,
          books: author.books.map((book) => ({ ...book, publishedAt: new Date(book.publishedAt) })),
        }))
        await manager.save(authors, revived, { chunk: GRAPH_CHUNK })
      }),

    delete: () =>
      source.transaction(async (manager) => {
        await manager.remove(authors, await loadGraph(manager), { chunk: GRAPH_CHUNK })
      }),

    small: ({ authorId, bookId, title, added }) =>
      source.transaction(async (manager) => {
        // `findOne` with a join would send a second query.
        const [author] = await manager.find(authors, { where: { id: authorId }, relations: { books: true } })
        const changed = author!.books.find(({ id }) => id === bookId)!
        await manager.update(books, changed.id, { title })
        const created = manager.create(books, { ...added, author: { id: authorId } })
        await manager.insert(books, created)
        return created.id
      }),

    order: (request) => source.transaction((manager) => placeOrder(manager, request)),

    async sparse(edits) {
      const loaded = byId((await loadGraph(source.manager)).flatMap((author) => author.books))
      return () =>
        source.transaction(async (manager) => {
          for (const { bookId, title } of edits) {
            const book = loaded.get(bookId)!
            book.title = title
            await manager.update(books, book.id, { title })
          }
        })
    },
  }
}
