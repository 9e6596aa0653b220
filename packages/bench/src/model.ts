export interface Profile {
  country: string
  tags: string[]
}

export interface AuthorFields {
  name: string
  email: string
  /** YYYY-MM-DD. */
  born: string
  profile: Profile
}

export interface BookFields {
  title: string
  /** A decimal with two places. */
  price: string
  publishedAt: Date
}

export interface ReviewFields {
  rating: number
  body: string
}

export interface Keyed {
  id: number
}

export type NewBook = BookFields & { reviews: ReviewFields[] }
export type NewAuthor = AuthorFields & { books: NewBook[] }

export type Review = Keyed & ReviewFields
export type Book = Keyed & BookFields & { reviews: Review[] }
export type Author = Keyed & AuthorFields & { books: Book[] }

/** The graph as a contender reads it out: perhaps frozen, and with a timestamp as a Date or as ISO 8601 text. */
export type LoadedAuthor = Keyed &
  Omit<AuthorFields, 'profile'> & {
    profile: object
    books: readonly (Keyed &
      Omit<BookFields, 'publishedAt'> & { publishedAt: Date | string; reviews: readonly Review[] })[]
  }

/** The graph after JSON.parse. A review with no key is new, and one that is absent has been removed. */
export type AuthorDocument = Keyed & AuthorFields & { books: BookDocument[] }
export type BookDocument = Keyed &
  Omit<BookFields, 'publishedAt'> & { publishedAt: string; reviews: (Partial<Keyed> & ReviewFields)[] }

export type AuthorRow = Keyed & AuthorFields
export type BookRow = Keyed & BookFields & { authorId: number }
export type ReviewRow = Keyed & ReviewFields & { bookId: number }
