import { strictEqual } from 'node:assert'
import type { Contender, Retitle, SmallEdit } from './contender.ts'
import { bookFields, editedJson, newGraph, ROWS_PER_AUTHOR, storedGraph, times, withKeys } from './data.ts'
import type { Database } from './database.ts'
import type { Author, AuthorDocument, LoadedAuthor } from './model.ts'
import { assertSameGraph } from './verify.ts'

/** One sample, ready to start. Only `run` is timed. */
export interface Sample {
  run(): Promise<void>
  /** Called after `run`: the graph that the database must now hold. Throws if `run` got a wrong answer. */
  expected(): readonly (Author | AuthorDocument)[]
}

export interface Workload {
  /** The most that Varve may take, as a multiple of the floor. */
  readonly target: number
  readonly samples: number
  prepare(contender: Contender, database: Database, authors: number): Promise<Sample>
}

const SMALL_TRANSACTIONS = 500
const SPARSE_FLUSHES = 100

/** Stores the graph, and returns a copy that the caller may edit. */
async function seed(database: Database, authors: number): Promise<Author[]> {
  const graph = storedGraph(authors)
  await database.reset(graph)
  return graph
}

/** Picks `count` items at even intervals. Items repeat when there are too few. */
function spread<T>(items: readonly T[], count: number): T[] {
  return times(count, (index) => items[Math.floor((index * items.length) / count)]!)
}

export const workloads = {
  insert: {
    target: 1.4,
    samples: 9,
    async prepare(contender, database, authors) {
      await database.reset([])
      const input = newGraph(authors)
      let keys: number[] = []
      return {
        async run() {
          keys = await contender.insert(input)
        },
        expected() {
          strictEqual(keys.length, authors * ROWS_PER_AUTHOR, 'Every row must have its key read back')
          let next = 0
          return withKeys(newGraph(authors), () => keys[next++]!)
        },
      }
    },
  },

  load: {
    target: 2,
    samples: 11,
    async prepare(contender, database, authors) {
      const graph = await seed(database, authors)
      let loaded: readonly LoadedAuthor[] = []
      return {
        async run() {
          loaded = await contender.load()
        },
        expected() {
          assertSameGraph(loaded, graph)
          return graph
        },
      }
    },
  },

  update: {
    target: 1.6,
    samples: 7,
    async prepare(contender, database, authors) {
      const graph = await seed(database, authors)
      const revise: Parameters<Contender['update']>[0] = ({ id, title }) => ({
        title: `${title}, revised`,
        price: `${100 + id}.50`,
      })
      for (const { books } of graph) for (const book of books) Object.assign(book, revise(book))
      return { run: () => contender.update(revise), expected: () => graph }
    },
  },

  merge: {
    target: 2,
    samples: 7,
    async prepare(contender, database, authors) {
      const json = editedJson(await seed(database, authors))
      const parse = (): AuthorDocument[] => JSON.parse(json)
      const document = parse()
      return { run: () => contender.merge(document), expected: parse }
    },
  },

  delete: {
    target: 1.5,
    samples: 7,
    async prepare(contender, database, authors) {
      await seed(database, authors)
      return { run: () => contender.delete(), expected: () => [] }
    },
  },

  small: {
    target: 1.35,
    samples: 7,
    async prepare(contender, database, authors) {
      const graph = await seed(database, authors)
      const chosen = spread(graph, SMALL_TRANSACTIONS)
      const edits = chosen.map(({ id, books }, index): SmallEdit => {
        const book = books[index % books.length]!
        book.title = `Edition ${index}`
        return { authorId: id, bookId: book.id, title: book.title, added: bookFields(index) }
      })
      const keys: number[] = []
      return {
        async run() {
          for (const edit of edits) keys.push(await contender.small(edit))
        },
        expected() {
          chosen.forEach(({ books }, index) =>
            books.push({ id: keys[index]!, ...bookFields(index), reviews: [] }),
          )
          return graph
        },
      }
    },
  },

  sparse: {
    target: 1.6,
    samples: 7,
    async prepare(contender, database, authors) {
      const graph = await seed(database, authors)
      const books = graph.flatMap((author) => author.books)
      const edits = spread(books, SPARSE_FLUSHES).map((book, index): Retitle => {
        book.title = `Edition ${index}`
        return { bookId: book.id, title: book.title }
      })
      return { run: await contender.sparse(edits), expected: () => graph }
    },
  },
} satisfies Record<string, Workload>
