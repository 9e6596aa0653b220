import { isDeepStrictEqual } from 'node:util'
import type { Contender } from '../contender.ts'
import { byId, nest } from '../graph.ts'
import type {
  Author,
  AuthorDocument,
  AuthorFields,
  AuthorRow,
  BookFields,
  BookRow,
  Keyed,
  Review,
  ReviewFields,
  ReviewRow,
} from '../model.ts'
import { itemIdsOf, type OrderRequest, type PricedOrder, priceOrder } from '../order/new-order.ts'
import type { Customer, District, Item, LineFields, Order, OrderKey, Stock } from '../order/tables.ts'

/** The SQL of a program with no unit of work. A select with no keys reads the whole table. */
export interface Statements {
  selectAuthorKeys(): Promise<Keyed[]>
  selectAuthors(ids?: number[]): Promise<AuthorRow[]>
  selectBooks(authorIds?: number[]): Promise<BookRow[]>
  selectReviews(bookIds?: number[]): Promise<ReviewRow[]>

  /** An insert must draw its keys in the order of its rows, but may return them in any order. */
  insertAuthors(authors: readonly AuthorFields[]): Promise<Keyed[]>
  insertBooks(books: BookFields[], authorIds: number[]): Promise<Keyed[]>
  insertReviews(reviews: ReviewFields[], bookIds: number[]): Promise<Keyed[]>

  updateAuthors(authors: AuthorRow[]): Promise<unknown>
  updateBooks(books: (Keyed & BookFields)[]): Promise<unknown>
  updateTitlesAndPrices(books: (Keyed & BookFields)[]): Promise<unknown>
  updateReviews(reviews: Review[]): Promise<unknown>

  deleteReviews(ids: number[]): Promise<unknown>
  deleteReviewsOfAuthors(ids: number[]): Promise<unknown>
  deleteBooksOfAuthors(ids: number[]): Promise<unknown>
  deleteAuthors(ids: number[]): Promise<unknown>

  /** A row for each book, or one with no book. */
  joinAuthorWithBooks(id: number): Promise<AuthorWithBook[]>
  updateTitle(id: number, title: string): Promise<unknown>
  insertBook(book: BookFields, authorId: number): Promise<Keyed>

  joinCustomerWithWarehouse(request: OrderRequest): Promise<Customer & { tax: string }>
  lockDistrict(request: OrderRequest): Promise<District>
  selectItems(ids: number[]): Promise<Item[]>
  lockStock(warehouseId: number, itemIds: number[]): Promise<Stock[]>
  updateNextOrderId(district: District, nextOrderId: number): Promise<unknown>
  updateStock(warehouseId: number, taken: PricedOrder<Stock>['taken']): Promise<unknown>
  insertOrder(order: Order): Promise<unknown>
  insertNewOrder(key: OrderKey): Promise<unknown>
  insertLines(key: OrderKey, lines: LineFields[]): Promise<unknown>
}

export type AuthorWithBook = AuthorRow & { bookId: number | null } & {
  [Field in keyof BookFields]: BookFields[Field] | null
}

/** Runs statements in their order, where none needs the result of another. */
export type InOrder = <const T extends readonly unknown[]>(
  ...statements: { [At in keyof T]: () => Promise<T[At]> }
) => Promise<T>

export const oneByOne: InOrder = async (...statements) => {
  const results: unknown[] = []
  for (const send of statements) results.push(await send())
  return results as never
}

export interface Connection {
  readonly inOrder: InOrder
  /** Some reads on one connection, with no transaction. */
  read<T>(work: (statements: Statements) => Promise<T>): Promise<T>
  transaction<T>(work: (statements: Statements) => Promise<T>): Promise<T>
  close(): Promise<void>
}

const idOf = ({ id }: Keyed): number => id

// RETURNING promises no order, but an identity rises with each row inserted.
const inRowOrder = (returned: Keyed[]): number[] => returned.map(idOf).sort((a, b) => a - b)

/** The ordering and diffing that the contenders with no unit of work share, so that they differ in their SQL alone. */
export function byHand({ inOrder, read, transaction, close }: Connection): Contender {
  const load = (): Promise<Author[]> =>
    read(async (sql) => {
      const [authors, books, reviews] = await inOrder(
        () => sql.selectAuthors(),
        () => sql.selectBooks(),
        () => sql.selectReviews(),
      )
      return nest(authors, books, reviews)
    })

  return {
    load,
    hold: load,
    close,

    insert: (authors) =>
      transaction(async (sql) => {
        const authorIds = inRowOrder(await sql.insertAuthors(authors))
        const books = authors.flatMap((author) => author.books)
        const bookParents = authors.flatMap((author, index) => author.books.map(() => authorIds[index]!))
        const bookIds = inRowOrder(await sql.insertBooks(books, bookParents))
        const reviews = books.flatMap((book) => book.reviews)
        const reviewParents = books.flatMap((book, index) => book.reviews.map(() => bookIds[index]!))
        const reviewIds = inRowOrder(await sql.insertReviews(reviews, reviewParents))

        const keys: number[] = []
        let book = 0
        let review = 0
        for (const authorId of authorIds) {
          keys.push(authorId)
          while (bookParents[book] === authorId) {
            const bookId = bookIds[book++]!
            keys.push(bookId)
            while (reviewParents[review] === bookId) keys.push(reviewIds[review++]!)
          }
        }
        return keys
      }),

    update: (revise) =>
      transaction(async (sql) => {
        const books = await sql.selectBooks()
        for (const book of books) Object.assign(book, revise(book))
        await sql.updateTitlesAndPrices(books)
      }),

    merge: (document) => transaction((sql) => merge(sql, inOrder, document)),

    delete: () =>
      transaction(async (sql) => {
        const ids = (await sql.selectAuthorKeys()).map(idOf)
        await inOrder(
          () => sql.deleteReviewsOfAuthors(ids),
          () => sql.deleteBooksOfAuthors(ids),
          () => sql.deleteAuthors(ids),
        )
      }),

    small: ({ authorId, bookId, title, added }) =>
      transaction(async (sql) => {
        const row = (await sql.joinAuthorWithBooks(authorId)).find((each) => each.bookId === bookId)!
        const [, book] = await inOrder(
          () => sql.updateTitle(row.bookId!, title),
          () => sql.insertBook(added, row.id),
        )
        return book.id
      }),

    order: (request) =>
      transaction(async (sql) => {
        const { warehouseId, districtId } = request
        const itemIds = itemIdsOf(request)
        const [{ tax, discount }, district, items, stock] = await inOrder(
          () => sql.joinCustomerWithWarehouse(request),
          () => sql.lockDistrict(request),
          () => sql.selectItems(itemIds),
          () => sql.lockStock(warehouseId, itemIds),
        )
        const { order, lines, taken, total } = priceOrder(request, {
          warehouseTax: tax,
          discount,
          district,
          items,
          stock,
        })
        const key = { warehouseId, districtId, orderId: order.id }
        await inOrder(
          () => sql.updateNextOrderId(district, order.id + 1),
          () => sql.updateStock(warehouseId, taken),
          () => sql.insertOrder(order),
          () => sql.insertNewOrder(key),
          () => sql.insertLines(key, lines),
        )
        return total
      }),

    async sparse(edits) {
      const books = byId((await load()).flatMap((author) => author.books))
      return () =>
        transaction(async (sql) => {
          for (const { bookId, title } of edits) {
            const book = books.get(bookId)!
            book.title = title
            await sql.updateTitle(book.id, title)
          }
        })
    },
  }
}

async function merge(sql: Statements, inOrder: InOrder, document: readonly AuthorDocument[]): Promise<void> {
  const authorIds = document.map(idOf)
  const [storedAuthors, storedBooks] = await inOrder(
    () => sql.selectAuthors(authorIds).then(byId),
    () => sql.selectBooks(authorIds).then(byId),
  )
  const unseenReviews = byId(await sql.selectReviews([...storedBooks.keys()]))

  const authors: AuthorRow[] = []
  const books: (Keyed & BookFields)[] = []
  const reviews: Review[] = []
  const added: ReviewFields[] = []
  const addedParents: number[] = []

  for (const author of document) {
    if (authorDiffers(author, storedAuthors.get(author.id)!)) authors.push(author)
    for (const book of author.books) {
      const { title, price, publishedAt } = storedBooks.get(book.id)!
      if (
        book.title !== title ||
        book.price !== price ||
        Date.parse(book.publishedAt) !== publishedAt.getTime()
      ) {
        books.push({ ...book, publishedAt: new Date(book.publishedAt) })
      }
      for (const review of book.reviews) {
        if (review.id === undefined) {
          added.push(review)
          addedParents.push(book.id)
          continue
        }
        const { id, rating, body } = unseenReviews.get(review.id)!
        unseenReviews.delete(id)
        if (review.rating !== rating || review.body !== body) reviews.push({ ...review, id })
      }
    }
  }

  await inOrder(
    async () => authors.length > 0 && sql.updateAuthors(authors),
    async () => books.length > 0 && sql.updateBooks(books),
    async () => reviews.length > 0 && sql.updateReviews(reviews),
    async () => unseenReviews.size > 0 && sql.deleteReviews([...unseenReviews.keys()]),
    async () => added.length > 0 && sql.insertReviews(added, addedParents),
  )
}

function authorDiffers(a: AuthorFields, b: AuthorFields): boolean {
  return (
    a.name !== b.name || a.email !== b.email || a.born !== b.born || !isDeepStrictEqual(a.profile, b.profile)
  )
}
