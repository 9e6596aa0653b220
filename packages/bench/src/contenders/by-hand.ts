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
  deleteAuthorsWithCascade(ids: number[]): Promise<unknown>

  getAuthor(id: number): Promise<AuthorRow>
  getBooksOf(authorId: number): Promise<BookRow[]>
  updateTitle(book: Keyed & BookFields): Promise<unknown>
  insertBook(book: BookFields, authorId: number): Promise<Keyed>
}

export interface Connection {
  readonly statements: Statements
  transaction<T>(work: (statements: Statements) => Promise<T>): Promise<T>
  close(): Promise<void>
}

const idOf = ({ id }: Keyed): number => id

// RETURNING promises no order, but an identity rises with each row inserted.
const inRowOrder = (returned: Keyed[]): number[] => returned.map(idOf).sort((a, b) => a - b)

/** The ordering and diffing that the pg and Kysely contenders share, so that they differ in their SQL alone. */
export function byHand({ statements, transaction, close }: Connection): Contender {
  const load = async (): Promise<Author[]> =>
    nest(await statements.selectAuthors(), await statements.selectBooks(), await statements.selectReviews())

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

    merge: (document) => transaction((sql) => merge(sql, document)),

    delete: () =>
      transaction(async (sql) => {
        await sql.deleteAuthorsWithCascade((await sql.selectAuthorKeys()).map(idOf))
      }),

    small: ({ authorId, bookId, title, added }) =>
      transaction(async (sql) => {
        const author = await sql.getAuthor(authorId)
        const book = (await sql.getBooksOf(author.id)).find(({ id }) => id === bookId)!
        book.title = title
        await sql.updateTitle(book)
        return (await sql.insertBook(added, author.id)).id
      }),

    async sparse(edits) {
      const books = byId((await load()).flatMap((author) => author.books))
      return () =>
        transaction(async (sql) => {
          for (const { bookId, title } of edits) {
            const book = books.get(bookId)!
            book.title = title
            await sql.updateTitle(book)
          }
        })
    },
  }
}

async function merge(sql: Statements, document: readonly AuthorDocument[]): Promise<void> {
  const authorIds = document.map(idOf)
  const storedAuthors = byId(await sql.selectAuthors(authorIds))
  const storedBooks = byId(await sql.selectBooks(authorIds))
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

  if (authors.length > 0) await sql.updateAuthors(authors)
  if (books.length > 0) await sql.updateBooks(books)
  if (reviews.length > 0) await sql.updateReviews(reviews)
  if (unseenReviews.size > 0) await sql.deleteReviews([...unseenReviews.keys()])
  if (added.length > 0) await sql.insertReviews(added, addedParents)
}

function authorDiffers(a: AuthorFields, b: AuthorFields): boolean {
  return (
    a.name !== b.name || a.email !== b.email || a.born !== b.born || !isDeepStrictEqual(a.profile, b.profile)
  )
}
