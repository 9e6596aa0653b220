import type { Pool, PoolClient, QueryResultRow } from 'pg'
import type { OpenContender } from '../contender.ts'
import { createPlainPool } from '../driver.ts'
import type { AuthorFields, AuthorRow, BookFields, Keyed } from '../model.ts'
import { byHand, type Statements } from './by-hand.ts'

const AUTHORS = 'select id, name, email, born, profile from author'
const BOOKS = 'select id, author_id as "authorId", title, price, published_at as "publishedAt" from book'
const REVIEWS = 'select id, book_id as "bookId", rating, body from review'

const columns = <Row>(rows: readonly Row[], ...names: (keyof Row)[]): unknown[][] =>
  names.map((name) => rows.map((row) => row[name]))

const profiles = (authors: readonly AuthorFields[]): string[] =>
  authors.map(({ profile }) => JSON.stringify(profile))

const timestamps = (books: readonly BookFields[]): string[] =>
  books.map(({ publishedAt }) => publishedAt.toISOString())

function statementsOn(client: Pool | PoolClient): Statements {
  const query = async <Row extends QueryResultRow>(text: string, ...values: unknown[]): Promise<Row[]> =>
    (await client.query<Row>(text, values)).rows

  return {
    selectAuthorKeys: () => query('select id from author'),
    selectAuthors: (ids) => (ids ? query(`${AUTHORS} where id = any($1)`, ids) : query(AUTHORS)),
    selectBooks: (ids) => (ids ? query(`${BOOKS} where author_id = any($1)`, ids) : query(BOOKS)),
    selectReviews: (ids) => (ids ? query(`${REVIEWS} where book_id = any($1)`, ids) : query(REVIEWS)),

    insertAuthors: (authors) =>
      query(
        `insert into author (name, email, born, profile)
         select name, email, born, profile
         from unnest($1::text[], $2::text[], $3::date[], $4::jsonb[])
           with ordinality as v (name, email, born, profile, n)
         order by n returning id`,
        ...columns(authors, 'name', 'email', 'born'),
        profiles(authors),
      ),
    insertBooks: (books, authorIds) =>
      query(
        `insert into book (author_id, title, price, published_at)
         select author_id, title, price, published_at
         from unnest($1::int[], $2::text[], $3::numeric[], $4::timestamptz[])
           with ordinality as v (author_id, title, price, published_at, n)
         order by n returning id`,
        authorIds,
        ...columns(books, 'title', 'price'),
        timestamps(books),
      ),
    insertReviews: (reviews, bookIds) =>
      query(
        `insert into review (book_id, rating, body)
         select book_id, rating, body
         from unnest($1::int[], $2::int[], $3::text[]) with ordinality as v (book_id, rating, body, n)
         order by n returning id`,
        bookIds,
        ...columns(reviews, 'rating', 'body'),
      ),

    updateAuthors: (authors) =>
      query(
        `update author set name = v.name, email = v.email, born = v.born, profile = v.profile
         from unnest($1::int[], $2::text[], $3::text[], $4::date[], $5::jsonb[])
           as v (id, name, email, born, profile)
         where author.id = v.id`,
        ...columns(authors, 'id', 'name', 'email', 'born'),
        profiles(authors),
      ),
    updateBooks: (books) =>
      query(
        `update book set title = v.title, price = v.price, published_at = v.published_at
         from unnest($1::int[], $2::text[], $3::numeric[], $4::timestamptz[])
           as v (id, title, price, published_at)
         where book.id = v.id`,
        ...columns(books, 'id', 'title', 'price'),
        timestamps(books),
      ),
    updateTitlesAndPrices: (books) =>
      query(
        `update book set title = v.title, price = v.price
         from unnest($1::int[], $2::text[], $3::numeric[]) as v (id, title, price)
         where book.id = v.id`,
        ...columns(books, 'id', 'title', 'price'),
      ),
    updateReviews: (reviews) =>
      query(
        `update review set rating = v.rating, body = v.body
         from unnest($1::int[], $2::int[], $3::text[]) as v (id, rating, body)
         where review.id = v.id`,
        ...columns(reviews, 'id', 'rating', 'body'),
      ),

    deleteReviews: (ids) => query('delete from review where id = any($1)', ids),
    async deleteAuthorsWithCascade(ids) {
      await query('delete from review where book_id in (select id from book where author_id = any($1))', ids)
      await query('delete from book where author_id = any($1)', ids)
      await query('delete from author where id = any($1)', ids)
    },

    getAuthor: async (id) => (await query<AuthorRow>(`${AUTHORS} where id = $1`, id))[0]!,
    getBooksOf: (authorId) => query(`${BOOKS} where author_id = $1`, authorId),
    updateTitle: ({ id, title }) => query('update book set title = $1 where id = $2', title, id),
    async insertBook({ title, price, publishedAt }, authorId) {
      const text =
        'insert into book (author_id, title, price, published_at) values ($1, $2, $3, $4) returning id'
      return (await query<Keyed>(text, authorId, title, price, publishedAt))[0]!
    },
  }
}

/** The floor: the bare driver, with one statement for each table and verb. */
export const open: OpenContender = async (url) => {
  const pool = createPlainPool(url)
  return byHand({
    statements: statementsOn(pool),
    close: () => pool.end(),
    async transaction(work) {
      const client = await pool.connect()
      try {
        await client.query('begin')
        const result = await work(statementsOn(client))
        await client.query('commit')
        return result
      } catch (error) {
        await client.query('rollback')
        throw error
      } finally {
        client.release()
      }
    },
  })
}
