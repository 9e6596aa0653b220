import { strictEqual } from 'node:assert'
import type { Contender, Retitle, SmallEdit } from './contender.ts'
import { bookFields, editedJson, newGraph, ROWS_PER_AUTHOR, storedGraph, times, withKeys } from './data.ts'
import type { Database } from './database.ts'
import type { Author, AuthorDocument, LoadedAuthor } from './model.ts'
import { prepareOrders } from './order/sample.ts'
import { assertSameGraph } from './verify.ts'

/** One sample, ready to start. Only `run` is timed. */
export interface Sample {
  run(): Promise<void>
  /** Called after `run`. Throws if it got a wrong answer, or left wrong rows. */
  verify(): Promise<void>
}

export interface Size {
  readonly authors: number
  /** The part of a workload's transactions that are run: less than 1 where each waits for a distant database. */
  readonly share: number
}

export interface Workload {
  /** The most that Varve may take, as a multiple of plain pg. */
  readonly target: number
  /** The same with the database 2 ms away, and the most round trips for one of its `transactions`. */
  readonly distant?: { readonly target: number; readonly trips: number }
  readonly transactions?: number
  readonly samples: number
  prepare(contender: Contender, database: Database, size: Size): Promise<Sample>
}

const SMALL_TRANSACTIONS = 500
const ORDERS = 200
const SPARSE_FLUSHES = 100

/** Stores the graph, and returns a copy that the caller may edit. */
async function seed(database: Database, authors: number): Promise<Author[]> {
  const graph = storedGraph(authors)
  await database.reset(graph)
  return graph
}

/** `expected` is called after `run`, for the graph that the database must then hold. */
function graphSample(
  database: Database,
  { run, expected }: { run: Sample['run']; expected: () => readonly (Author | AuthorDocument)[] },
): Sample {
  return { run, verify: async () => assertSameGraph(await database.read(), expected()) }
}

/** Picks `count` items at even intervals. Items repeat when there are too few. */
function spread<T>(items: readonly T[], count: number): T[] {
  return times(count, (index) => items[Math.floor((index * items.length) / count)]!)
}

export const workloads = {
  insert: {
    target: 1.4,
    samples: 7,
    async prepare(contender, database, { authors }) {
      await database.reset([])
      const input = newGraph(authors)
      let keys: number[] = []
      return graphSample(database, {
        async run() {
          keys = await contender.insert(input)
        },
        expected() {
          strictEqual(keys.length, authors * ROWS_PER_AUTHOR, 'Every row must have its key read back')
          let next = 0
          return withKeys(newGraph(authors), () => keys[next++]!)
        },
      })
    },
  },

  load: {
    target: 1.4,
    samples: 9,
    async prepare(contender, database, { authors }) {
      const graph = await seed(database, authors)
      let loaded: readonly LoadedAuthor[] = []
      return graphSample(database, {
        async run() {
          loaded = await contender.load()
        },
        expected() {
          assertSameGraph(loaded, graph)
          return graph
        },
      })
    },
  },

  update: {
    target: 1.5,
    samples: 7,
    async prepare(contender, database, { authors }) {
      const graph = await seed(database, authors)
      const revise: Parameters<Contender['update']>[0] = ({ id, title }) => ({
        title: `${title}, revised`,
        price: `${100 + id}.50`,
      })
      for (const { books } of graph) for (const book of books) Object.assign(book, revise(book))
      return graphSample(database, { run: () => contender.update(revise), expected: () => graph })
    },
  },

  merge: {
    target: 1.7,
    samples: 7,
    async prepare(contender, database, { authors }) {
      const json = editedJson(await seed(database, authors))
      const parse = (): AuthorDocument[] => JSON.parse(json)
      const document = parse()
      return graphSample(database, { run: () => contender.merge(document), expected: parse })
    },
  },

  delete: {
    target: 1.3,
    samples: 7,
    async prepare(contender, database, { authors }) {
      await seed(database, authors)
      return graphSample(database, { run: () => contender.delete(), expected: () => [] })
    },
  },

  small: {
    target: 1,
    distant: { target: 0.75, trips: 3 },
    transactions: SMALL_TRANSACTIONS,
    samples: 5,
    async prepare(contender, database, { authors, share }) {
      const graph = await seed(database, authors)
      const chosen = spread(graph, SMALL_TRANSACTIONS * share)
      const edits = chosen.map(({ id, books }, index): SmallEdit => {
        const book = books[index % books.length]!
        book.title = `Edition ${index}`
        return { authorId: id, bookId: book.id, title: book.title, added: bookFields(index) }
      })
      const keys: number[] = []
      return graphSample(database, {
        async run() {
          for (const edit of edits) keys.push(await contender.small(edit))
        },
        expected() {
          chosen.forEach(({ books }, index) =>
            books.push({ id: keys[index]!, ...bookFields(index), reviews: [] }),
          )
          return graph
        },
      })
    },
  },

  order: {
    target: 0.9,
    distant: { target: 0.5, trips: 4 },
    transactions: ORDERS,
    samples: 5,
    prepare: (contender, database, { share }) => prepareOrders(contender, database, ORDERS * share),
  },

  sparse: {
    target: 1.3,
    samples: 7,
    async prepare(contender, database, { authors }) {
      const graph = await seed(database, authors)
      const books = graph.flatMap((author) => author.books)
      const edits = spread(books, SPARSE_FLUSHES).map((book, index): Retitle => {
        book.title = `Edition ${index}`
        return { bookId: book.id, title: book.title }
      })
      return graphSample(database, { run: await contender.sparse(edits), expected: () => graph })
    },
  },
} satisfies Record<string, Workload>
