import { Kysely, PostgresDialect, sql, type Generated, type RawBuilder } from 'kysely'
import type { OpenContender } from '../contender.ts'
import { createPlainPool } from '../driver.ts'
import type { AuthorFields, Keyed, ReviewFields } from '../model.ts'
import type { Item } from '../order/tables.ts'
import { byHand, oneByOne, type Statements } from './by-hand.ts'

interface Tables {
  author: { id: Generated<number> } & AuthorFields
  book: { id: Generated<number>; author_id: number; title: string; price: string; published_at: Date }
  review: { id: Generated<number>; book_id: number } & ReviewFields
  warehouse: { id: number; tax: string }
  district: { warehouse_id: number; id: number; tax: string; next_order_id: number }
  customer: InDistrict & { id: number; last_name: string; credit: string; discount: string }
  item: Item
  stock: {
    warehouse_id: number
    item_id: number
    quantity: number
    sold: number
    order_count: number
    dist_info: string
    data: string
  }
  orders: InDistrict & { id: number; customer_id: number; entered_at: Date; line_count: number }
  new_order: InDistrict & { order_id: number }
  order_line: InDistrict & {
    order_id: number
    number: number
    item_id: number
    quantity: number
    amount: string
    dist_info: string
  }
}

interface InDistrict {
  warehouse_id: number
  district_id: number
}

const BOOK_COLUMNS = ['id', 'author_id as authorId', 'title', 'price', 'published_at as publishedAt'] as const
const REVIEW_COLUMNS = ['id', 'book_id as bookId', 'rating', 'body'] as const

// A statement takes at most 65,535 parameters.
const ROWS_PER_INSERT = 10_000

async function inChunks<Row>(rows: Row[], insert: (chunk: Row[]) => Promise<Keyed[]>): Promise<Keyed[]> {
  const keys: Keyed[][] = []
  for (let start = 0; start < rows.length; start += ROWS_PER_INSERT) {
    keys.push(await insert(rows.slice(start, start + ROWS_PER_INSERT)))
  }
  return keys.flat()
}

const anyOf = (ids: number[]): RawBuilder<number> => sql`any(${ids})`

/** The given fields of the rows as a table. `types` names the SQL type of each. */
function unnest<Row, Field extends keyof Row & string>(
  rows: Row[],
  types: Record<Field, string>,
): RawBuilder<Pick<Row, Field>> {
  const arrays = (Object.keys(types) as Field[]).map(
    (field) => sql`unnest(${rows.map((row) => row[field])}::${sql.raw(types[field])}[]) as ${sql.id(field)}`,
  )
  return sql`(select ${sql.join(arrays)})`
}

function statementsOn(db: Kysely<Tables>): Statements {
  return {
    selectAuthorKeys: () => db.selectFrom('author').select('id').execute(),
    selectAuthors: (ids) =>
      db
        .selectFrom('author')
        .selectAll()
        .$if(ids !== undefined, (query) => query.where('id', '=', anyOf(ids!)))
        .execute(),
    selectBooks: (ids) =>
      db
        .selectFrom('book')
        .select(BOOK_COLUMNS)
        .$if(ids !== undefined, (query) => query.where('author_id', '=', anyOf(ids!)))
        .execute(),
    selectReviews: (ids) =>
      db
        .selectFrom('review')
        .select(REVIEW_COLUMNS)
        .$if(ids !== undefined, (query) => query.where('book_id', '=', anyOf(ids!)))
        .execute(),

    insertAuthors: (authors) =>
      inChunks(
        authors.map(({ name, email, born, profile }) => ({ name, email, born, profile })),
        (rows) => db.insertInto('author').values(rows).returning('id').execute(),
      ),
    insertBooks: (books, authorIds) =>
      inChunks(
        books.map(({ title, price, publishedAt }, index) => ({
          author_id: authorIds[index]!,
          title,
          price,
          published_at: publishedAt,
        })),
        (rows) => db.insertInto('book').values(rows).returning('id').execute(),
      ),
    insertReviews: (reviews, bookIds) =>
      inChunks(
        reviews.map(({ rating, body }, index) => ({ book_id: bookIds[index]!, rating, body })),
        (rows) => db.insertInto('review').values(rows).returning('id').execute(),
      ),

    updateAuthors: (authors) =>
      db
        .updateTable('author')
        .from(
          unnest(authors, { id: 'int', name: 'text', email: 'text', born: 'date', profile: 'jsonb' }).as('v'),
        )
        .set(({ ref }) => ({
          name: ref('v.name'),
          email: ref('v.email'),
          born: ref('v.born'),
          profile: ref('v.profile'),
        }))
        .whereRef('author.id', '=', 'v.id')
        .execute(),
    updateBooks: (books) =>
      db
        .updateTable('book')
        .from(
          unnest(books, { id: 'int', title: 'text', price: 'numeric', publishedAt: 'timestamptz' }).as('v'),
        )
        .set(({ ref }) => ({
          title: ref('v.title'),
          price: ref('v.price'),
          published_at: ref('v.publishedAt'),
        }))
        .whereRef('book.id', '=', 'v.id')
        .execute(),
    updateTitlesAndPrices: (books) =>
      db
        .updateTable('book')
        .from(unnest(books, { id: 'int', title: 'text', price: 'numeric' }).as('v'))
        .set(({ ref }) => ({ title: ref('v.title'), price: ref('v.price') }))
        .whereRef('book.id', '=', 'v.id')
        .execute(),
    updateReviews: (reviews) =>
      db
        .updateTable('review')
        .from(unnest(reviews, { id: 'int', rating: 'int', body: 'text' }).as('v'))
        .set(({ ref }) => ({ rating: ref('v.rating'), body: ref('v.body') }))
        .whereRef('review.id', '=', 'v.id')
        .execute(),

    deleteReviews: (ids) => db.deleteFrom('review').where('id', '=', anyOf(ids)).execute(),
    deleteReviewsOfAuthors(ids) {
      const books = db.selectFrom('book').select('id').where('author_id', '=', anyOf(ids))
      return db.deleteFrom('review').where('book_id', 'in', books).execute()
    },
    deleteBooksOfAuthors: (ids) => db.deleteFrom('book').where('author_id', '=', anyOf(ids)).execute(),
    deleteAuthors: (ids) => db.deleteFrom('author').where('id', '=', anyOf(ids)).execute(),

    joinAuthorWithBooks: (id) =>
      db
        .selectFrom('author')
        .leftJoin('book', 'book.author_id', 'author.id')
        .selectAll('author')
        .select(['book.id as bookId', 'title', 'price', 'published_at as publishedAt'])
        .where('author.id', '=', id)
        .execute(),
    updateTitle: (id, title) => db.updateTable('book').set({ title }).where('id', '=', id).execute(),
    insertBook: ({ title, price, publishedAt }, authorId) =>
      db
        .insertInto('book')
        .values({ author_id: authorId, title, price, published_at: publishedAt })
        .returning('id')
        .executeTakeFirstOrThrow(),

    joinCustomerWithWarehouse: ({ warehouseId, districtId, customerId }) =>
      db
        .selectFrom('customer')
        .innerJoin('warehouse', 'warehouse.id', 'warehouse_id')
        .select(['warehouse_id as warehouseId', 'district_id as districtId', 'customer.id'])
        .select(['last_name as lastName', 'credit', 'discount', 'tax'])
        .where((eb) =>
          eb.and({ warehouse_id: warehouseId, district_id: districtId, 'customer.id': customerId }),
        )
        .executeTakeFirstOrThrow(),
    lockDistrict: ({ warehouseId, districtId }) =>
      db
        .selectFrom('district')
        .select(['warehouse_id as warehouseId', 'id', 'tax', 'next_order_id as nextOrderId'])
        .where((eb) => eb.and({ warehouse_id: warehouseId, id: districtId }))
        .forUpdate()
        .executeTakeFirstOrThrow(),
    selectItems: (ids) => db.selectFrom('item').selectAll().where('id', '=', anyOf(ids)).execute(),
    lockStock: (warehouseId, itemIds) =>
      db
        .selectFrom('stock')
        .select(['warehouse_id as warehouseId', 'item_id as itemId', 'quantity', 'sold'])
        .select(['order_count as orderCount', 'dist_info as distInfo', 'data'])
        .where('warehouse_id', '=', warehouseId)
        .where('item_id', '=', anyOf(itemIds))
        .orderBy('item_id')
        .forUpdate()
        .execute(),
    updateNextOrderId: ({ warehouseId, id }, next) =>
      db
        .updateTable('district')
        .set({ next_order_id: next })
        .where((eb) => eb.and({ warehouse_id: warehouseId, id }))
        .execute(),
    updateStock(warehouseId, taken) {
      const rows = taken.map(({ stock, levels }) => ({ itemId: stock.itemId, ...levels }))
      return db
        .updateTable('stock')
        .from(unnest(rows, { itemId: 'int', quantity: 'int', sold: 'int', orderCount: 'int' }).as('v'))
        .set(({ ref }) => ({
          quantity: ref('v.quantity'),
          sold: ref('v.sold'),
          order_count: ref('v.orderCount'),
        }))
        .where('warehouse_id', '=', warehouseId)
        .whereRef('item_id', '=', 'v.itemId')
        .execute()
    },
    insertOrder: ({ warehouseId, districtId, id, customerId, enteredAt, lineCount }) =>
      db
        .insertInto('orders')
        .values({
          warehouse_id: warehouseId,
          district_id: districtId,
          id,
          customer_id: customerId,
          entered_at: enteredAt,
          line_count: lineCount,
        })
        .execute(),
    insertNewOrder: ({ warehouseId, districtId, orderId }) =>
      db
        .insertInto('new_order')
        .values({ warehouse_id: warehouseId, district_id: districtId, order_id: orderId })
        .execute(),
    insertLines: ({ warehouseId, districtId, orderId }, lines) =>
      db
        .insertInto('order_line')
        .values(
          lines.map(({ number, itemId, quantity, amount, distInfo }) => ({
            warehouse_id: warehouseId,
            district_id: districtId,
            order_id: orderId,
            number,
            item_id: itemId,
            quantity,
            amount,
            dist_info: distInfo,
          })),
        )
        .execute(),
  }
}

/** The query builder, with multi-row VALUES for inserts and raw SQL only where it has no bulk form. */
export const open: OpenContender = async (url) => {
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: createPlainPool(url) }) })
  return byHand({
    inOrder: oneByOne,
    read: (work) => work(statementsOn(db)),
    transaction: (work) => db.transaction().execute((trx) => work(statementsOn(trx))),
    close: () => db.destroy(),
  })
}
