import type { Author, AuthorDocument, BookFields, Keyed, NewAuthor, ReviewFields } from './model.ts'

const BOOKS_PER_AUTHOR = 3
const REVIEWS_PER_BOOK = 2
export const ROWS_PER_AUTHOR = 1 + BOOKS_PER_AUTHOR * (1 + REVIEWS_PER_BOOK)

const DAY_MS = 86_400_000
const COUNTRIES = ['se', 'ke', 'br', 'jp', 'nz']

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index))
}

export function bookFields(n: number): BookFields {
  return {
    title: `Book ${n}`,
    price: (5 + (n % 4000) / 100).toFixed(2),
    publishedAt: new Date(Date.UTC(2000, 0, 1) + n * 61_001),
  }
}

function reviewFields(n: number): ReviewFields {
  return { rating: 1 + (n % 5), body: `Review ${n}: well worth reading` }
}

/** The same graph on every call, with no keys. */
export function newGraph(authors: number): NewAuthor[] {
  let books = 0
  let reviews = 0
  return times(authors, (n) => ({
    name: `Author ${n}`,
    email: `author${n}@example.com`,
    born: new Date(Date.UTC(1940, 0, 1) + (n % 20_000) * DAY_MS).toISOString().slice(0, 10),
    profile: { country: COUNTRIES[n % COUNTRIES.length]!, tags: ['fiction', `tag${n % 50}`] },
    books: times(BOOKS_PER_AUTHOR, () => ({
      ...bookFields(books++),
      reviews: times(REVIEWS_PER_BOOK, () => reviewFields(reviews++)),
    })),
  }))
}

/** A copy of the graph with keys, which are asked for depth first. */
export function withKeys(
  graph: NewAuthor[],
  next: (table: 'author' | 'book' | 'review') => number,
): Author[] {
  return graph.map((author) => ({
    ...author,
    id: next('author'),
    books: author.books.map((book) => ({
      ...book,
      id: next('book'),
      reviews: book.reviews.map((review) => ({ ...review, id: next('review') })),
    })),
  }))
}

/** The graph as it is stored before a sample: each table's keys count from 1. */
export function storedGraph(authors: number): Author[] {
  const last = { author: 0, book: 0, review: 0 }
  return withKeys(newGraph(authors), (table) => ++last[table])
}

/** The graph as JSON, with 10% of each table changed, 5% of the reviews gone and 5% new. */
export function editedJson(graph: readonly Author[]): string {
  const document: AuthorDocument[] = JSON.parse(JSON.stringify(graph))
  const changes = ({ id }: Partial<Keyed>): boolean => id! % 10 === 1
  for (const author of document) {
    if (changes(author)) {
      if (author.id % 20 === 1) author.name += ' Jr.'
      else author.profile.tags.push('edited')
    }
    for (const book of author.books) {
      if (changes(book)) book.title += ', revised'
      for (const review of book.reviews) if (changes(review)) review.body += ', on reflection'
      book.reviews = book.reviews.filter(({ id }) => id! % 20 !== 6)
      if (book.id % 10 === 7) book.reviews.push(reviewFields(graph.length * ROWS_PER_AUTHOR + book.id))
    }
  }
  return JSON.stringify(document)
}
