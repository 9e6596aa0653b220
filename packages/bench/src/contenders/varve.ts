import { type Kysely, sql } from 'kysely'
import { connect } from 'varve/kysely'
import type { Contender } from '../contender.ts'
import type { LoadedAuthor } from '../model.ts'
import { itemIdsOf, priceOrder } from '../order/new-order.ts'
import { orderSchema } from '../order/schema.ts'
import { GRAPH, schema } from '../schema.ts'

/** `db.transaction` and its store, with default options. Every read is in a transaction, as a session reads. */
export function varveOn(kysely: Kysely<unknown>): Contender {
  const db = connect(kysely)

  const loadGraph = (): Promise<{ store: object; authors: readonly LoadedAuthor[] }> =>
    db.transaction(schema, async (store) => ({
      store,
      authors: await store.find('Author', { include: GRAPH }),
    }))

  return {
    async insert(authors) {
      const stored = await db.transaction(schema, async (store) =>
        store.read(await store.addAll('Author', authors), GRAPH),
      )
      const keys: number[] = []
      for (const author of stored) {
        keys.push(author.id)
        for (const book of author.books) {
          keys.push(book.id)
          for (const review of book.reviews) keys.push(review.id)
        }
      }
      return keys
    },

    load: async () => (await loadGraph()).authors,

    // The session with all that it has cached for reading, and the graph that was read.
    hold: loadGraph,

    update: (revise) =>
      db.transaction(schema, async (store) => {
        for (const book of await store.find('Book')) await store.update(book, revise(book))
      }),

    async merge(document) {
      await db.transaction(schema, (store) => store.mergeAll('Author', document))
    },

    async delete() {
      await db.transaction(schema, async (store) => store.deleteAll(await store.find('Author')))
    },

    small: ({ authorId, bookId, title, added }) =>
      db.transaction(schema, async (store) => {
        const author = (await store.get('Author', authorId, { include: { books: true } }))!
        await store.update(
          author.books.find(({ id }) => id === bookId)!,
          { title },
        )
        return (await store.read(await store.add('Book', { ...added, author }))).id
      }),

    order: (request) =>
      db.transaction(orderSchema, async (store) => {
        const { warehouseId, districtId, customerId } = request
        const anyItem = sql<number>`any(${itemIdsOf(request)})`
        const [customer, district, items, stock] = await Promise.all([
          store.get(
            'Customer',
            { warehouseId, districtId, id: customerId },
            { include: { warehouse: true } },
          ),
          store.get('District', { warehouseId, id: districtId }, { lock: 'update' }),
          store.find('Item', { where: (eb) => eb('id', '=', anyItem) }),
          store.find('Stock', {
            where: (eb) => eb('warehouse_id', '=', warehouseId).and('item_id', '=', anyItem),
            lock: 'update',
          }),
        ])
        const { order, lines, taken, total } = priceOrder(request, {
          warehouseTax: customer!.warehouse.tax,
          discount: customer!.discount,
          district: district!,
          items,
          stock,
        })
        await store.update(district!, { nextOrderId: order.id + 1 })
        for (const each of taken) await store.update(each.stock, each.levels)
        await store.add('Order', { ...order, queued: {}, lines })
        return total
      }),

    async sparse(edits) {
      const store = db.open(schema)
      const authors = await store.find('Author', { include: GRAPH })
      const books = new Map(authors.flatMap((author) => author.books).map((book) => [book.id, book]))
      // The timed part pays for its own BEGIN, as the floor does.
      await store.commit()
      return async () => {
        for (const { bookId, title } of edits) {
          await store.update(books.get(bookId)!, { title })
          await store.flush()
        }
        await store.commit()
      }
    },

    close: () => kysely.destroy(),
  }
}
