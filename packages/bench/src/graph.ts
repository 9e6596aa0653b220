import type { Author, AuthorRow, Book, BookRow, Keyed, Review, ReviewRow } from './model.ts'

/** Nests rows in place, which is the least that reading a graph can cost. */
export function nest(authors: AuthorRow[], books: BookRow[], reviews: ReviewRow[]): Author[] {
  const authorsById = new Map<number, Author>()
  const booksById = new Map<number, Book>()
  for (const row of authors) {
    const author = row as Author
    author.books = []
    authorsById.set(author.id, author)
  }
  for (const row of books) {
    const book = row as BookRow & { reviews: Review[] }
    book.reviews = []
    booksById.set(book.id, book)
    authorsById.get(book.authorId)!.books.push(book)
  }
  for (const review of reviews) booksById.get(review.bookId)!.reviews.push(review)
  return authors as Author[]
}

export function byId<T extends Keyed>(rows: Iterable<T>): Map<number, T> {
  const index = new Map<number, T>()
  for (const row of rows) index.set(row.id, row)
  return index
}

type KeyedGraph = Iterable<Keyed & { books: Iterable<Keyed & { reviews: Iterable<Keyed> }> }>

/** The keys of a graph, depth first. */
export function keysOf(authors: KeyedGraph): number[] {
  const keys: number[] = []
  for (const author of authors) {
    keys.push(author.id)
    for (const book of author.books) {
      keys.push(book.id)
      for (const review of book.reviews) keys.push(review.id)
    }
  }
  return keys
}
