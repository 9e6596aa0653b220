import type { QueryResultRow } from 'pg'
import type { AuthorFields, BookFields, Keyed } from '../model.ts'
import type { Customer, District } from '../order/tables.ts'
import type { Statements } from './by-hand.ts'

export type Query = <Row extends QueryResultRow>(text: string, ...values: unknown[]) => Promise<Row[]>

const AUTHORS = 'select id, name, email, born, profile from author'
const BOOKS = 'select id, author_id as "authorId", title, price, published_at as "publishedAt" from book'
const REVIEWS = 'select id, book_id as "bookId", rating, body from review'

const columns = <Row>(rows: readonly Row[], ...names: (keyof Row)[]): unknown[][] =>
  names.map((name) => rows.map((row) => row[name]))

const profiles = (authors: readonly AuthorFields[]): string[] =>
  authors.map(({ profile }) => JSON.stringify(profile))

const timestamps = (books: readonly BookFields[]): string[] =>
  books.map(({ publishedAt }) => publishedAt.toISOString())

/** Hand-written SQL, with one statement for each table and verb. */
export function statementsOf(query: Query): Statements {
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
    deleteReviewsOfAuthors: (ids) =>
      query('delete from review where book_id in (select id from book where author_id = any($1))', ids),
    deleteBooksOfAuthors: (ids) => query('delete from book where author_id = any($1)', ids),
    deleteAuthors: (ids) => query('delete from author where id = any($1)', ids),

    joinAuthorWithBooks: (id) =>
      query(
        `select a.id, name, email, born, profile, b.id as "bookId", title, price, published_at as "publishedAt"
         from author a left join book b on b.author_id = a.id where a.id = $1`,
        id,
      ),
    updateTitle: (id, title) => query('update book set title = $1 where id = $2', title, id),
    async insertBook({ title, price, publishedAt }, authorId) {
      const text =
        'insert into book (author_id, title, price, published_at) values ($1, $2, $3, $4) returning id'
      return (await query<Keyed>(text, authorId, title, price, publishedAt))[0]!
    },

    async joinCustomerWithWarehouse({ warehouseId, districtId, customerId }) {
      const text = `select warehouse_id as "warehouseId", district_id as "districtId", c.id,
          last_name as "lastName", credit, discount, tax
        from customer c join warehouse w on w.id = warehouse_id
        where warehouse_id = $1 and district_id = $2 and c.id = $3`
      return (await query<Customer & { tax: string }>(text, warehouseId, districtId, customerId))[0]!
    },
    async lockDistrict({ warehouseId, districtId }) {
      const text = `select warehouse_id as "warehouseId", id, tax, next_order_id as "nextOrderId"
        from district where warehouse_id = $1 and id = $2 for update`
      return (await query<District>(text, warehouseId, districtId))[0]!
    },
    selectItems: (ids) => query('select id, name, price, data from item where id = any($1)', ids),
    lockStock: (warehouseId, itemIds) =>
      query(
        `select warehouse_id as "warehouseId", item_id as "itemId", quantity, sold, order_count as "orderCount",
           dist_info as "distInfo", data
         from stock where warehouse_id = $1 and item_id = any($2) order by item_id for update`,
        warehouseId,
        itemIds,
      ),
    updateNextOrderId: ({ warehouseId, id }, next) =>
      query(
        'update district set next_order_id = $1 where warehouse_id = $2 and id = $3',
        next,
        warehouseId,
        id,
      ),
    updateStock: (warehouseId, taken) =>
      query(
        `update stock set quantity = v.quantity, sold = v.sold, order_count = v.order_count
         from unnest($2::int[], $3::int[], $4::int[], $5::int[]) as v (item_id, quantity, sold, order_count)
         where warehouse_id = $1 and stock.item_id = v.item_id`,
        warehouseId,
        taken.map(({ stock }) => stock.itemId),
        ...columns(
          taken.map(({ levels }) => levels),
          'quantity',
          'sold',
          'orderCount',
        ),
      ),
    insertOrder: ({ warehouseId, districtId, id, customerId, enteredAt, lineCount }) =>
      query(
        'insert into orders values ($1, $2, $3, $4, $5, $6)',
        warehouseId,
        districtId,
        id,
        customerId,
        enteredAt,
        lineCount,
      ),
    insertNewOrder: ({ warehouseId, districtId, orderId }) =>
      query('insert into new_order values ($1, $2, $3)', warehouseId, districtId, orderId),
    insertLines: ({ warehouseId, districtId, orderId }, lines) =>
      query(
        `insert into order_line
         select $1, $2, $3, * from unnest($4::int[], $5::int[], $6::int[], $7::numeric[], $8::text[])`,
        warehouseId,
        districtId,
        orderId,
        ...columns(lines, 'number', 'itemId', 'quantity', 'amount', 'distInfo'),
      ),
  }
}
